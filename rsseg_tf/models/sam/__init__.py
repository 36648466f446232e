"""SAM 2.1 (Ravi et al., 2024) for still images. Layers are named as the published tensors."""
