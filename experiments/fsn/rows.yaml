title: "Pan, Gao, Marinoni, Zhang, Yang and Gamba: Semantic Labeling of High Resolution Aerial Imagery and LiDAR Data with Fine Segmentation Network. doi:10.3390/rs10050743"
recipe: fsn
percent: true
benchmarks:
  potsdam: {with_clutter: true, guide: [nir, red, green], set: {split_set: fsn}}
  vaihingen: {with_clutter: false, guide: [nir, red, green], set: {split_set: fsn, tile: 256, batch_size: 20}}
rows:
  fsn: {label: FSN}
  crf: {label: FSN + CRFs, refine: crf}
  no_l: {label: FSN-noL, set: {inputs.heights: []}}
  no_sc: {label: FSN-noSC, set: {model_options.upsampling: transposed}}
  no_mlp: {label: FSN-noMLP, set: {model_options.fusion: add}}
  middle: {label: "FSN, middleweight branch", set: {model_options.height_branch: middle}}
  heavy: {label: "FSN, heavyweight branch", set: {model_options.height_branch: heavy}}
  fcn8s: {label: FCN-8s, set: {model: fcn8s, inputs.heights: []}}
  segnet: {label: SegNet, set: {model: segnet, inputs.heights: []}}
  # Not in the paper: HSN has no pretrained weights, so it gets a higher rate.
  hsn: {label: HSN, set: {model: hsn, pretrained: none, optimizer.lr: 1e-4}}
tables:
  4: &ablation
    title: the height branch
    benchmarks: [potsdam]
    split: val
    rows: [heavy, middle, fsn]
    measures: ["f1:*", mean_f1, overall_accuracy]
    labels: [full, eroded]
    baseline: fsn
  5: {<<: *ablation, title: sub-pixel convolution and the MLP, rows: [no_sc, no_mlp, fsn]}
  6: &comparison
    <<: *ablation
    title: against other networks
    split: test
    rows: [fcn8s, segnet, no_l, hsn, fsn, crf]
  7: {<<: *comparison, benchmarks: [vaihingen]}
  4.6:
    title: on the official test tiles
    benchmarks: [potsdam, vaihingen]
    split_set: official
    rows: [no_l, fsn]
    measures: ["f1:*", mean_f1, overall_accuracy]
    labels: [eroded]
    baseline: fsn
    notes:
      - The paper gives its leaderboard accuracies, which the benchmark took on eroded labels.
      - It does not say whether it trained again or used the CRF. Ours are the networks of Tables 6 and 7, without the CRF.
  8:
    title: weights and receptive fields
    benchmarks: [potsdam]
    rows: [fcn8s, segnet, hsn, fsn]
    measures: [parameters, receptive_field]
claims:
  - {text: The light height branch is best., table: 4, row: fsn, against: [middle, heavy]}
  - {text: Sub-pixel convolution beats transposed convolution., table: 5, row: fsn, against: [no_sc]}
  - {text: The MLP fuses features better than a sum., table: 5, row: fsn, against: [no_mlp]}
  - &colours {text: "Without height, FSN beats FCN-8s and SegNet.", table: 6, row: no_l, against: [fcn8s, segnet]}
  - &hsn {text: "With height, FSN beats HSN.", table: 6, row: fsn, against: [hsn]}
  - &height {text: Height helps., table: 6, row: fsn, against: [no_l]}
  - &crf {text: The CRF improves the map., table: 6, row: crf, against: [fsn]}
  - {<<: *colours, table: 7}
  - {<<: *hsn, table: 7}
  - {<<: *height, table: 7}
  - {<<: *crf, table: 7}
  - {<<: *height, text: Height helps on the official test tiles too., table: 4.6}
  - {text: FSN has the widest receptive field., table: 8, row: fsn, against: [fcn8s, segnet, hsn], measure: receptive_field}
