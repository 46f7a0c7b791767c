"""Small batched algebra that native loops and ONNX can both run."""
