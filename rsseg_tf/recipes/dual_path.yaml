# Wang, Chen, Ding and Li, Remote Sensing 11(24):3020. Numbers are the paper's sections.
format: 4
model: dual_path
pretrained: none              # not in the paper; Keras has no MFNet weights
inputs:
  heights: [ndsm]             # 2.7.1, with every band
  required: false
tile: 512                     # 2.1
batch_size: 6                 # 2.7.2
steps: 100000                 # 2.7.2
sampling:
  method: grid
  overlap: 0.125              # 2.1: 64 px
augment:
  flips: true                 # 2.1
  scale: [0.5, 2.0]           # 2.1
  brightness: 0.125           # 2.1
  contrast: 0.5               # 2.1
  saturation: 0.5             # 2.1
  hue: 0.2                    # 2.1
loss:
  head_weights: [1.0, 0.4, 0.16]    # 2.7.2
  class_weights: median_frequency   # 2.6
optimizer:
  name: adam                  # 2.7.2
  lr: 0.01                    # 2.7.2
  weight_decay: 0             # not in the paper
schedule:
  name: poly                  # 2.7.2
  power: 0.9                  # 2.7.2
validate_every: 2000          # 2.7.2, but on the val split and never on test scenes
predict:
  overlap: 0.25               # not in the paper: against seams. The experiments use its 0.
  crf_engine: pydensecrf      # not in the paper, which has no CRF
