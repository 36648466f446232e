# What `best` means in recipes of format 3.
format: 3
base: quick
model_options: {encoder: dinov2_base, width: 48, units: [2, 2, 2, 2]}
tile: 512
steps: 40000
bank: null
auto: [pretrained, tile, steps]
optimizer: {lr: 0.004}
validate_every: 2000
validation_pixels: 200000000
checkpoint_every: 1000
predict: {window: 768, margin: 64, tta: true}
fallback:
  predict: {window: 2048, margin: 96}
