# `quick` on DINOv2-base, for someone who will wait. Not from a paper.
format: 4
base: quick
model_options: {encoder: dinov2_base, units: [1, 1, 1]}
auto: [pretrained, tile, steps, precision]
bank: {passes: 6, gigabytes: 12}
# The first is for two cores, and the second for a GPU.
steps: 2000
most_steps: 20000
most_passes: 60
optimizer: {lr: 0.005}
checkpoint_every: 1000
predict: {tta: true}
counting: {model_options: {units: [1, 2, 2]}, steps: 6000}
