# A useful model in minutes on a laptop CPU, fitted to the data. Not from a paper.
format: 3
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
