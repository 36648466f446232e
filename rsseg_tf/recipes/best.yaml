# `quick` on DINOv2-base, for someone who will wait. Not from a paper.
format: 4
base: quick
model_options: {encoder: dinov2_base, units: [1, 1, 1]}
auto: [pretrained, tile, steps, precision]
bank: {passes: 3.5, gigabytes: 12}
# The first is for two cores, and the second for a GPU.
steps: 1500
most_steps: 20000
most_passes: 45
optimizer: {lr: 0.005, weight_decay: 0.15}
validate_every: 2000
checkpoint_every: 1000
predict: {tta: true}
counting: {model_options: {units: [1, 2, 2]}, bank: {passes: 6}, steps: 6000, most_passes: 60}
# A key that is set above no longer falls back to the value that `lite` has, so it is given again.
fallback:
  steps: 2400
  most_passes: 100
  optimizer: {lr: 0.01, weight_decay: 0.05}
  validate_every: 500
