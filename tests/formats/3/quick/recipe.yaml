format: 3
model: dino_unet
model_options:
  width: 4
  units: [0, 0, 0]
  encoder: dinov2_small
  taps: [1]
  patch: 16
  dropout: 0.2
pretrained: published
fine_tune: null
split_set: null
inputs:
  bands: [red, green]
  heights: [ndsm]
  required: true
pixel_size: native
shrink: 1.0
tile: 32
batch_size: 4
reuse: 4
steps: 40
epochs: null
minutes: null
auto: []
objects: null
seed: 0
sampling: {method: random, overlap: 0.125, passes: 1, rare_classes: 0.25}
augment:
  flips: true
  quarter_turns: true
  scale: [0.75, 1.33]
  brightness: 0.08
  contrast: 0.2
  saturation: 0.2
  hue: 0.0
  band_gain: 0.04
  haze: 0.5
  sharpness: 1.0
  noise: 0.03
  mosaic: 0.5
  mosaic_beta: 0.3
loss:
  head_weights: [1.0, 0.4]
  class_weights: fourth_root
  dice: 1.5
optimizer: {name: muon, lr: 0.01, momentum: 0.9, weight_decay: 0.05}
schedule: {name: cosine, power: 0.9, final_lr: 0.0, warmup: 0.03, factor: 0.2, every_epochs: 5.0}
precision: float32
xla: false
accumulate: 1
recompute: false
validate_every: 1000
validation_pixels: 3000000
checkpoint_every: 36
predict: {window: 64, overlap: 0.125, margin: 16, tta: false, crf_engine: numba}
