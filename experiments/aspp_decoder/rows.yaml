title: "Wang, Liang, Ding and Li: Dense Semantic Labeling with Atrous Spatial Pyramid Pooling and Decoder for High-Resolution Remote Sensing Imagery. doi:10.3390/rs11010020"
recipe: aspp_decoder
set: {predict.overlap: 0}  # 3.2: test tiles do not overlap
benchmarks:
  potsdam: {with_clutter: false, guide: [red, green, blue], set: {inputs.bands: [red, green, blue, nir]}}
  vaihingen: {with_clutter: false, guide: [nir, red, green]}
rows:
  aspp_decoder: {label: ASPP decoder}
  single_loss: {label: "ASPP decoder, single loss", set: {loss.head_weights: [1]}}
  crf: {label: ASPP decoder + DenseCRF, refine: crf}
  superpixel_crf: {label: ASPP decoder + superpixel CRF, refine: superpixel-crf}
  deeplab_v3: {label: DeepLabV3, set: {model: deeplab_v3}}
  deeplab_v3plus: {label: DeepLabV3+, set: {model: deeplab_v3plus}}
  # Not in the paper: these two have no BatchNorm, so they get Adam at a low rate.
  fcn8s: {label: FCN-8s, set: {model: fcn8s, optimizer.name: adam, optimizer.lr: 1e-5}}
  unet: {label: U-Net, set: {model: unet, pretrained: none, optimizer.name: adam, optimizer.lr: 1e-4}}
  svl_1: {label: SVL_1, quoted: true}
  dst_5: {label: DST_5, quoted: true}
  rit6: {label: RIT6, quoted: true}
tables:
  2: &by_class
    title: scores by class
    benchmarks: [potsdam]
    rows: [aspp_decoder]
    measures: [overall_accuracy, "precision:*", mean_precision, "recall:*", mean_recall, "f1:*", mean_f1]
    transpose: true
  3: {<<: *by_class, benchmarks: [vaihingen]}
  4:
    title: single against multi-scale loss
    benchmarks: [potsdam, vaihingen]
    rows: [single_loss, aspp_decoder]
    measures: &means [mean_precision, mean_recall, mean_f1, overall_accuracy]
    baseline: single_loss
  5:
    title: against DeepLabV3+
    benchmarks: [potsdam, vaihingen]
    rows: [deeplab_v3plus, aspp_decoder]
    measures: *means
    baseline: deeplab_v3plus
  6:
    title: against other methods
    benchmarks: [potsdam]
    rows: [svl_1, fcn8s, dst_5, rit6, unet, deeplab_v3, deeplab_v3plus, aspp_decoder]
    measures: *means
    baseline: aspp_decoder
  7:
    # The paper's text (4.3) also tries plain DenseCRF, but gives no figure for it.
    title: before and after the CRF
    benchmarks: [potsdam, vaihingen]
    rows: [aspp_decoder, crf, superpixel_crf]
    measures: *means
    baseline: aspp_decoder
claims:
  - {text: The multi-scale loss beats a single loss., table: 4, row: aspp_decoder, against: [single_loss]}
  - {text: The two-scale decoder beats DeepLabV3+., table: 5, row: aspp_decoder, against: [deeplab_v3plus]}
  - {text: The network beats the classic ones., table: 6, row: aspp_decoder, against: [fcn8s, unet, deeplab_v3]}
  - {text: The superpixel CRF improves the map., table: 7, row: superpixel_crf, against: [aspp_decoder]}
  - {text: Plain DenseCRF makes the map worse., table: 7, row: aspp_decoder, against: [crf]}
