# Synthetic.
format: 3
silence: [band-order]
bands: [red, green]
classes: [{name: x, value: 10}, {name: y, value: 20, color: "#00FF00"}, {name: z, value: 30}]
scenes:
  - {id: one, keep_border: true, image: image.tif, label: label.tif, ndsm: ndsm.tif, area: [500000.0, 5799982.0, 500024.0, 5800000.0]}
  - {id: two, image: other.tif, label: [label.tif], ndsm: ndsm.tif, bands: [green, red], blocks: [[500000.0, 5799982.0, 500024.0, 5800000.0]]}
splits: {train: [one], val: [two]}
