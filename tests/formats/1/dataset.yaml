# Synthetic.
format: 1
bands: [a, b]
classes: [{name: x, value: 10}, {name: y, value: 20, color: "#00FF00"}, {name: z, value: 30}]
scenes:
  - {id: one, image: image.tif, label: label.tif, ndsm: ndsm.tif}
  - {id: two, image: other.tif, label: label.tif, ndsm: ndsm.tif}
splits: {train: [one], val: [two]}
