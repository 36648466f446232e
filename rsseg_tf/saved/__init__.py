"""What training and inference agree on: the metadata, the model file and the run folder."""
