# What `quick` means in recipes and runs of format 2, and for any network but its own.
format: 3
base: lite
auto: [pretrained, tile, steps, precision]
