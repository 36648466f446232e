format: 3
model: unet
model_options: {width: 64}
pretrained: null
fine_tune: null
split_set: null
inputs:
  bands: [red, green]
  heights: [ndsm]
  required: true
pixel_size: native
shrink: 1.0
tile: 32
batch_size: 2
reuse: 1
steps: 2
epochs: null
minutes: null
auto: []
objects: null
seed: 0
sampling: {method: grid, overlap: 0.125, passes: 1, rare_classes: 0.0}
augment:
  flips: true
  quarter_turns: false
  scale: [0.5, 2.0]
  brightness: 0.125
  contrast: 0.5
  saturation: 0.5
  hue: 0.2
  band_gain: 0.0
  haze: 0.0
  sharpness: 0.0
  noise: 0.0
  mosaic: 0.0
  mosaic_beta: 0.3
loss:
  head_weights: [1.0]
  class_weights: none
  dice: 0.0
optimizer: {name: adam, lr: 0.0001, momentum: 0.9, weight_decay: 0.0}
schedule: {name: poly, power: 0.9, final_lr: 0.0, warmup: 0.0, factor: 0.2, every_epochs: 5.0}
precision: float32
xla: false
accumulate: 1
recompute: false
validate_every: 2000
validation_pixels: 200000000
checkpoint_every: 1000
predict: {window: null, overlap: 0.0, margin: null, tta: false, crf_engine: pydensecrf}
