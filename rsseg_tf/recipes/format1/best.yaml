# What `best` means in recipes of format 1. Do not change it.
format: 4
model: compact_unet
# A fourth level doubles what a pixel sees, for imagery of a few centimetres.
model_options: {width: 48, units: [2, 2, 2, 2]}
tile: 512
batch_size: 8
steps: 40000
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
optimizer: {name: muon, lr: 0.004, weight_decay: 0.05}
schedule: {name: cosine, warmup: 0.03}
validate_every: 2000
predict: {window: 1024, overlap: 0.125, tta: true}
