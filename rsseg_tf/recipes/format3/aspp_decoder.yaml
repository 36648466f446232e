# What `aspp_decoder` means in recipes of formats 1 to 3.
format: 4
base: aspp_decoder
model_options: {multi_grid: null}
optimizer: {weight_decay: 0}
