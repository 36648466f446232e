# Pan, Gao, Marinoni, Zhang, Yang and Gamba, Remote Sensing 10(5):743, with the Potsdam settings.
# On Vaihingen the paper has tile 256 and batch_size 20. Numbers are the paper's sections.
format: 4
model: fsn
pretrained: imagenet          # 4.1 (2)
inputs:
  bands: [nir, red, green]    # 4.1 (1)
  heights: [dsm, ndsm]        # 4.1 (1)
  required: false
tile: 512                     # 4.1 (2)
batch_size: 10                # 4.1 (2)
epochs: 15                    # not in the paper: three steps of the schedule
sampling:
  method: grid
  overlap: 0.5                # 4.1 (2)
  passes: 8                   # 4.1 (2): an epoch counts each tile's flips and turns
augment:
  flips: true                 # 4.1 (2)
  quarter_turns: true         # 4.1 (2)
optimizer:
  name: adam                  # 4.1 (2)
  lr: 1e-5                    # 4.1 (2)
  weight_decay: 0             # not in the paper
schedule:
  name: step                  # 4.1 (2), read as: divide by 5 every 5 epochs
  factor: 0.2
  every_epochs: 5
validate_every: 2000          # not in the paper
predict:
  overlap: 0.75               # 4.1 (2)
  crf_engine: pydensecrf      # 3.2: fully connected CRFs
