# Wang, Liang, Ding and Li, Remote Sensing 11(1):20. Numbers are the paper's sections.
# "Its code" is probably the authors' own; docs/fidelity.md says what we take from it.
format: 4
model: aspp_decoder
model_options:
  multi_grid: [1, 2, 4]       # not in the paper: from its code
pretrained: imagenet          # 2.1.1
inputs:
  heights: [ndsm]             # 3.1, with every band
  required: false
tile: 512                     # 3.2
batch_size: 6                 # 3.3
steps: 100000                 # 3.3
sampling:
  method: grid
  overlap: 0.125              # 3.2: stride 448
augment:
  flips: true                 # 3.2
  scale: [0.5, 2.0]           # 3.2
  brightness: 0.125           # 3.2; the four ranges are from the dual-path paper, 2.1
  contrast: 0.5
  saturation: 0.5
  hue: 0.2
loss:
  head_weights: [0.5, 0.5]    # 2.2.2
optimizer:
  name: sgd                   # 3.3
  lr: 0.007                   # 3.3
  momentum: 0.9               # 3.3
  weight_decay: 1e-4          # not in the paper: from its code
schedule:
  name: poly                  # 3.3
  power: 0.9                  # 3.3
validate_every: 2000          # not in the paper
predict:
  overlap: 0.25               # not in the paper: against seams. The experiments use its 0.
  crf_engine: pydensecrf      # 3.3
