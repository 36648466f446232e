# `quick` scaled up for a GPU of 11 GB. Not from a paper, and not run in full.
format: 4
base: quick
# A fourth level doubles what the network's own encoder sees.
model_options: {encoder: dinov2_base, width: 48, units: [2, 2, 2, 2]}
tile: 512
steps: 40000
reuse: 1
auto: [pretrained, tile, steps]
optimizer: {lr: 0.004}
validate_every: 2000
validation_pixels: 200000000
checkpoint_every: 1000
predict: {window: 768, margin: 64, tta: true}
# Without the weights of dinov2_base, those of dinov2_small are tried first. Then what is left of
# the fallback of `quick` applies, with these windows.
fallback:
  predict: {window: 2048, margin: 96}
