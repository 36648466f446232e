# `quick` with frozen ImageNet features, at a pixel size that suits the labels. Not from a paper.
format: 2
base: quick
model: lite_unet
pretrained: imagenet
pixel_size: auto
steps: 2400
predict: {window: 512}
