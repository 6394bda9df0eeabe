format: 2
scan: /scans/scan.npy
scan_stamp: 4d1869a75acfb372fe59
method: fbp
weights: null
minutes: 10.0
seed: 0
output_format: tiff
geometry: /scans/geometry.yaml
center: 7.5
roll: 0.0
source_row: null
image_size: 16
binning: 1
row_binning: 1
values: line_integrals
flats: null
darks: null
air: null
angle_unit: degrees
direction: as_listed
layout: sinograms
zingers: false
interpolate_flats: false
fading: false
nonlinear: false
stripes: false
paganin: null
energy: null
propagation: null
pitch: null
beam_hardening: null
truncated: false
skip_missing: false
fill_nan: false
robust_flats: true
unwrap: true
match_frames: true
entry: null
time: null
slices: [0]
finished: true
memory: 4.0
voxel_size: [0.5, 0.5, 0.5]
unit: null
recipe: null
versions: {python: 3.11.7, n2i: 0.1.0, torch: 2.13.0+cpu, lightning: 2.6.6, torchmetrics: 1.9.0,
  numba: 0.68.1, numpy: 2.4.6, h5py: 3.16.0, astra-toolbox: 2.5.0, odl: 1.0.0}
view_errors: {}
verdict: This is plain FBP. Nothing was learned, and no noise was removed.
warnings: []
calibrated_geometry:
  beam: parallel
  angles: [0.0, 0.2617993877991494, 0.5235987755982988, 0.7853981633974483, 1.0471975511965976,
    1.3089969389957472, 1.5707963267948966, 1.8325957145940461, 2.0943951023931953,
    2.356194490192345, 2.6179938779914944, 2.8797932657906435]
  detectors: 16
  detector_spacing: 0.5
  image_size: 16
  pixel_size: 0.5
  center: 7.5
