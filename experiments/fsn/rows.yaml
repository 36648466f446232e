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
  8:
    title: weights and receptive fields
    benchmarks: [potsdam]
    rows: [fcn8s, segnet, hsn, fsn]
    measures: [parameters, receptive_field]
