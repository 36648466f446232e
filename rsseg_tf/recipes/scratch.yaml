# A useful model without pretrained weights, in minutes on a laptop CPU. Not from a paper.
format: 4
model: compact_unet
tile: 160
batch_size: 8
steps: 3500
sampling: {method: random, rare_classes: 0.25}
augment:
  flips: true
  quarter_turns: true
  scale: [0.75, 1.33]
  brightness: 0.08
  contrast: 0.2
  saturation: 0.2
  band_gain: 0.04
  mosaic: 0.5
loss: {dice: 0.5}
optimizer: {name: muon, lr: 0.01, weight_decay: 0.05}
schedule: {name: cosine, warmup: 0.03}
validate_every: 500
validation_pixels: 16000000
checkpoint_every: 500
# The network has no global pooling, so a window may be larger than a tile.
predict: {window: 512, overlap: 0.125}
