# A small network that maps fast, fitted to the data. Not from a paper.
format: 4
base: scratch
model: lite_unet
pretrained: imagenet
pixel_size: auto
steps: 2400
augment: {haze: 0.5, sharpness: 1, noise: 0.03}
auto: [tile, steps, precision]
# The network has no global pooling, so a window may have any size and needs only a margin.
predict: {window: 768, margin: 32}
