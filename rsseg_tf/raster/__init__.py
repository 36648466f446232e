"""Reading scenes by windows, decoding labels and writing maps. No TensorFlow here."""
