# Jiang and Li, Traitement du Signal 37(2):271-278. Numbers are the paper's sections.
format: 4
model: subpixel_spp
pretrained: imagenet          # 4.2
inputs:
  bands: [red, green, blue]   # 4.1
  heights: []
  required: false
tile: 512                     # 3.2
batch_size: 10                # 4.2
steps: 30000                  # 4.2
sampling:
  method: grid
  overlap: 0.105              # 3.2: 13 x 13 tiles from 6000 px
augment:
  flips: false                # not in the paper
  mosaic: 0.5                 # 3.2, equation 5
  mosaic_beta: 0.3            # 3.2
optimizer:
  name: sgd                   # 4.2
  lr: 0.007                   # 4.2
  momentum: 0.9               # 4.2
  weight_decay: 0.0002        # 4.2
schedule:
  name: poly                  # 4.2
  power: 0.9                  # not in the paper
  final_lr: 1e-6              # 4.2
validate_every: 2000          # not in the paper
predict:
  overlap: 0.25               # not in the paper: against seams. The experiments use its 0.
  crf_engine: pydensecrf      # not in the paper, which has no CRF
