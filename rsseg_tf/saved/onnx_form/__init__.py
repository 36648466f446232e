"""A saved model as an ONNX graph, made without TensorFlow."""
