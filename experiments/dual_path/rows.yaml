title: "Wang, Chen, Ding and Li: Real-Time Dense Semantic Labeling with Dual-Path Framework for High-Resolution Remote Sensing Image. doi:10.3390/rs11243020"
recipe: dual_path
set: {predict.overlap: 0}  # 2.1: test tiles do not overlap
benchmarks:
  potsdam: {with_clutter: false, guide: [red, green, blue], set: {inputs.bands: [red, green, blue, nir]}}
  vaihingen: {with_clutter: false, guide: [nir, red, green]}
# The paper mentions no pretraining, so its own rows start from scratch.
rows:
  dual_path: {label: Dual path}
  resnet18: {label: "Dual path, ResNet-18", set: {model_options.backbone: resnet18}}
  mobilenet_v2: {label: "Dual path, MobileNetV2", set: {model_options.backbone: mobilenet_v2}}
  no_pyramid: {label: "Dual path, no pyramid", set: {model_options.pyramid: none}}
  aspp: {label: "Dual path, ASPP", set: {model_options.pyramid: aspp}}
  no_attention: {label: "Dual path, no channel attention", set: {model_options.attention: false}}
  single_loss: {label: "Dual path, single loss", set: {loss.head_weights: [1]}}
  equal_weights: {label: "Dual path, equal loss weights", set: {loss.head_weights: [1, 1, 1]}}
  enet: {label: ENet, set: {model: enet}}
  icnet: {label: ICNet, set: {model: icnet}}
  bisenet: {label: BiSeNet, set: {model: bisenet}}
  # On Potsdam these three have the accuracies of the same authors' ASPP paper (its Table 6), to the
  # last digit. So they are that paper's rows: see ../aspp_decoder/rows.yaml.
  deeplab_v3:
    label: DeepLabV3
    recipe: aspp_decoder
    set: {model: deeplab_v3}
  fcn8s:
    label: FCN-8s
    recipe: aspp_decoder
    set: {model: fcn8s, optimizer.name: adam, optimizer.lr: 1e-5}
  unet:
    label: U-Net
    recipe: aspp_decoder
    set: {model: unet, pretrained: none, optimizer.name: adam, optimizer.lr: 1e-4}
tables:
  2:
    title: scores by class
    benchmarks: &both [potsdam, vaihingen]
    rows: [dual_path]
    measures: [overall_accuracy, "precision:*", mean_precision, "recall:*", mean_recall, "f1:*", mean_f1]
    transpose: true
  3: &comparison
    title: cost and accuracy
    benchmarks: *both
    rows: [enet, icnet, bisenet, fcn8s, unet, deeplab_v3, dual_path]
    measures: [multiply_adds, parameters, milliseconds, overall_accuracy]
    baseline: dual_path
  4: {<<: *comparison, title: against other networks, measures: ["f1:*", mean_f1, overall_accuracy]}
  5: &ablation
    title: the backbone
    benchmarks: *both
    rows: [resnet18, mobilenet_v2, dual_path]
    measures: [multiply_adds, parameters, milliseconds, mean_f1, overall_accuracy]
    baseline: dual_path
  6: {<<: *ablation, title: the pyramid, rows: [no_pyramid, aspp, dual_path]}
  7: {<<: *ablation, title: channel attention, rows: [no_attention, dual_path]}
  8:
    <<: *ablation
    title: the cascade loss
    rows: [single_loss, equal_weights, dual_path]
    measures: [mean_precision, mean_recall, mean_f1, overall_accuracy]
claims:
  - {text: It is the most accurate of the real-time networks., table: 3, row: dual_path, against: [enet, icnet, bisenet]}
  - {text: It is more accurate than U-Net., table: 3, row: dual_path, against: [unet]}
  - {text: "It has fewer weights than ICNet, BiSeNet and U-Net.", table: 3, row: dual_path, against: &heavier [icnet, bisenet, unet], measure: parameters}
  - {text: It takes less work than they do., table: 3, row: dual_path, against: *heavier, measure: multiply_adds}
  - {text: It is faster than DeepLabV3., table: 3, row: dual_path, against: [deeplab_v3], measure: milliseconds}
  - {text: MFNet is the most accurate backbone., table: 5, row: dual_path, against: [resnet18, mobilenet_v2]}
  - {text: Pyramid pooling beats ASPP and no pyramid., table: 6, row: dual_path, against: [no_pyramid, aspp]}
  - {text: Channel attention helps., table: 7, row: dual_path, against: [no_attention]}
  - {text: The weighted cascade loss is best., table: 8, row: dual_path, against: [single_loss, equal_weights]}
