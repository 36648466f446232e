# A useful model in a minute or two on a laptop CPU, fitted to the data. Not from a paper.
format: 4
base: lite
model: dino_unet
model_options: {units: [0, 1, 1], dropout: 0.3}
pretrained: published
auto: [pretrained, tile, steps, precision]
# DINOv2 sees each tile once, at the size of an inference window. The steps take crops of those.
tile: 256
bank: {crop: 160, passes: 2.2}
steps: 700
most_passes: 24
# A fixed set of tiles needs more mixing and more decay than fresh ones do.
augment: {noise: 0.05, mosaic: 1, mosaic_beta: 1}
optimizer: {lr: 0.007, momentum: 0.95, weight_decay: 0.25}
loss: {class_weights: fourth_root, dice: 1.5}
validate_every: 1000
validation_pixels: 3000000
# A window is a tile, as DINOv2's features vary with the size of its input.
predict: {window: null, margin: 16}
# What changes for a dataset with points. Small objects rest more on the network's own encoder.
counting:
  model_options: {units: [1, 2, 1], dropout: 0.5}
  bank: {passes: 5.625}
  steps: 3000
  most_passes: 30
  optimizer: {momentum: 0.9, weight_decay: 0.15}
  predict: {tta: true}
# What changes if DINOv2's weights cannot be had, or you set another network, encoder or kind of
# weights. The result is `lite`. If its weights cannot be had either, it trains from scratch.
fallback:
  model: lite_unet
  model_options: {units: null}
  pretrained: imagenet
  tile: 160
  bank: null
  steps: 2400
  most_passes: 100
  augment: {noise: 0.03, mosaic: 0.5, mosaic_beta: 0.3}
  optimizer: {lr: 0.01, momentum: 0.9, weight_decay: 0.05}
  loss: {class_weights: none, dice: 0.5}
  validate_every: 500
  validation_pixels: 16000000
  predict: {window: 768, margin: 32}
