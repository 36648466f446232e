# What `quick` means in recipes of format 2.
format: 4
base: lite
auto: [pretrained, tile, steps, precision]
