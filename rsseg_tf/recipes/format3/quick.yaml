# What `quick` means in recipes of format 3.
format: 4
base: lite
model: dino_unet
pretrained: published
auto: [pretrained, tile, steps, precision]
bank: {passes: 4}
steps: 3000
loss: {class_weights: fourth_root, dice: 1.5}
validate_every: 1000
validation_pixels: 3000000
predict: {window: 256, margin: 16}
fallback:
  model: lite_unet
  pretrained: imagenet
  bank: null
  steps: 2400
  loss: {class_weights: none, dice: 0.5}
  validate_every: 500
  validation_pixels: 16000000
  predict: {window: 768, margin: 32}
