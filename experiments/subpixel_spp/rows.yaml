title: "Jiang and Li: An Improved Semantic Segmentation Method for Remote Sensing Images Based on Neural Network. doi:10.18280/ts.370213"
recipe: subpixel_spp
set: {predict.overlap: 0}  # 4.1: tiles are scored one by one
has_published_split: true
benchmarks:
  potsdam:
    with_clutter: true
    guide: [red, green, blue]
    notes:
      - Ours are on the official split. The reported scores are on the paper's own, where test pixels also occur in training; --split paper repeats it.
rows:
  subpixel_spp: {label: Mosaic and sub-pixel}
  mosaic_only: {label: Mosaic only, set: {model_options.upsampling: bilinear}}
  subpixel_only: {label: Sub-pixel only, set: {augment.mosaic: 0}}
  # 4.1 has one set of images, half of them mosaics, and 6 compares "under the same conditions".
  deeplab_v3plus:
    label: DeepLabV3+
    set: {model: deeplab_v3plus}
  segnet:
    label: SegNet
    set: {model: segnet}
  # Not in the paper: these three have no BatchNorm, so they get Adam at a low rate.
  fcn32s:
    label: FCN-32s
    set: {model: fcn32s, optimizer.name: adam, optimizer.lr: 1e-5}
  fcn8s:
    label: FCN-8s
    set: {model: fcn8s, optimizer.name: adam, optimizer.lr: 1e-5}
  unet:
    label: U-Net
    set: {model: unet, pretrained: none, optimizer.name: adam, optimizer.lr: 1e-4}
tables:
  1:
    title: against other networks, and the two ablations
    benchmarks: [potsdam]
    rows: [fcn32s, fcn8s, unet, segnet, deeplab_v3plus, mosaic_only, subpixel_only, subpixel_spp]
    measures: ["f1:*", mean_f1, mean_recall, overall_accuracy]
    baseline: subpixel_spp
claims:
  - {text: The method beats the other networks., table: 1, row: subpixel_spp, against: [fcn32s, fcn8s, unet, segnet, deeplab_v3plus]}
  - {text: Sub-pixel upsampling beats bilinear upsampling., table: 1, row: subpixel_spp, against: [mosaic_only]}
  - {text: Mosaics help., table: 1, row: subpixel_spp, against: [subpixel_only]}
