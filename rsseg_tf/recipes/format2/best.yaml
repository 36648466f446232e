# What `best` means in recipes of format 2.
format: 4
base: lite
# A fourth level doubles what a pixel sees. The other encoders are resnet50 and resnet101.
model_options: {encoder: efficientnet_lite0, width: 48, units: [2, 2, 2, 2]}
tile: 512
steps: 40000
auto: [pretrained, tile, steps]
optimizer: {lr: 0.004}
validate_every: 2000
validation_pixels: 200000000
checkpoint_every: 1000
predict: {window: 2048, margin: 96, tta: true}
