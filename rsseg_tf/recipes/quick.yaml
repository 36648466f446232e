# A useful model in minutes on a laptop CPU, fitted to the data. Not from a paper.
format: 4
base: lite
model: dino_unet
pretrained: published
auto: [pretrained, tile, steps, precision]
# DINOv2 costs several times the rest of a step, so its features of a tile serve four steps.
reuse: 4
steps: 3000
loss: {class_weights: fourth_root, dice: 1.5}
validate_every: 1000
validation_pixels: 3000000
# Larger windows score no better, and their attention costs more for each pixel.
predict: {window: 256, margin: 16}
# What changes if DINOv2's weights cannot be had, or you set another network, encoder or kind of
# weights. The result is `lite`. If its weights cannot be had either, it trains from scratch.
fallback:
  model: lite_unet
  pretrained: imagenet
  reuse: 1
  steps: 2400
  loss: {class_weights: none, dice: 0.5}
  validate_every: 500
  validation_pixels: 16000000
  predict: {window: 768, margin: 32}
