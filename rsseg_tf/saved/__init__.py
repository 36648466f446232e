"""What training and inference agree on: the card, the model file and the run folder."""
