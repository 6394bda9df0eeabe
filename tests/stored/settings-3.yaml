format: 3
scan: /scans/scan.npy
method: fbp
minutes: 10.0
weights: null
seed: 0
filter: ram-lak
smooth: null
output_format: tiff
dtype: uint16
slices: [0]
mask: false
with_fbp: false
geometry: /scans/geometry.yaml
center: 7.5
roll: 0.0
source_row: null
yaw: null
horizontal_axis: null
align: null
shifts: null
image_size: 16
views: null
skip_views: null
columns: null
views_per_frame: null
frame_step: null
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
deblur: null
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
auto_box: false
box: 4:12,2:14
window: [-0.1, 0.3]
fingerprint: {scan: 2f1dfb135e3172f59f0c, geometry: 0512d43aad2a7011114f, weights: null,
  method: null}
finished: true
image_shape: [16, 16]
voxel_size: [0.5, 0.5, 0.5]
unit: null
given:
  method: fbp
  dtype: uint16
  window: [-0.1, 0.3]
  slices: '0'
  box: 4:12,2:14
  geometry: /scans/geometry.yaml
  center: 7.5
  layout: sinograms
fitted: true
recipe: null
memory: 4.0
versions: {python: 3.11.7, n2i: 0.1.0, torch: 2.13.0+cpu, lightning: 2.6.6, torchmetrics: 1.9.0,
  numba: 0.68.1, numpy: 2.4.6, h5py: 3.16.0, astra-toolbox: 2.5.0, odl: 1.0.0}
clipped: {below: 0.0, above: 0.0}
view_errors: {}
verdict: This is plain FBP. Nothing was learned, and no noise was removed.
planted_features: []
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
