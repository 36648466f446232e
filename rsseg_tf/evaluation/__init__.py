"""The confusion matrix, scores and reports. No TensorFlow here."""
