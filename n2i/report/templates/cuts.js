// The cuts are drawn from 16-bit levels, which span `reach`. Away from the middle they come from a coarse volume.
(() => {
  const LEVELS = 65535, BINS = 256;
  const root = document.getElementById("cuts"), data = JSON.parse(document.getElementById("cuts-data").textContent);
  const [least, most] = data.reach, valueOf = (level) => least + (level / LEVELS) * (most - least);
  const digits = Math.max(0, Math.min(100, 3 - Math.floor(Math.log10(most - least))));
  const rounded = (value) => +value.toFixed(digits);
  let [low, high] = data.grey;

  function unpacked({shape, levels}) {
    const bytes = atob(levels), values = new Uint16Array(bytes.length / 2);
    for (let k = 0; k < values.length; k++) values[k] = bytes.charCodeAt(2 * k) | (bytes.charCodeAt(2 * k + 1) << 8);
    return {shape, values};
  }
  const coarse = unpacked(data.coarse);

  function coarseCut(axis, place) {
    const strides = [coarse.shape[1] * coarse.shape[2], coarse.shape[2], 1], others = (_, k) => k !== axis;
    const shape = coarse.shape.filter(others), [down, across] = strides.filter(others);
    const at = (_, k) => coarse.values[place * strides[axis] + Math.floor(k / shape[1]) * down + (k % shape[1]) * across];
    return {shape, values: Uint16Array.from({length: shape[0] * shape[1]}, at)};
  }

  function draw({canvas, cut}) {
    [canvas.height, canvas.width] = cut.shape;
    const picture = new ImageData(canvas.width, canvas.height), pixels = picture.data.fill(255);
    cut.values.forEach((level, k) => {
      pixels[4 * k] = pixels[4 * k + 1] = pixels[4 * k + 2] = (255 * (valueOf(level) - low)) / (high - low);
    });
    canvas.getContext("2d").putImageData(picture, 0, 0);
  }

  const panes = [...root.querySelectorAll(".cuts figure")].map((figure, axis) => {
    const {name, within, middle, places, binning, cut} = data.axes[axis], fine = unpacked(cut);
    const numbers = [...new Set([...places, middle])].sort((a, b) => a - b), slider = figure.querySelector("input");
    const pane = {canvas: figure.querySelector("canvas"), fine, slider, start: numbers.indexOf(middle)};
    slider.max = numbers.length - 1;
    slider.hidden = numbers.length === 1;
    slider.oninput = () => {
      const number = numbers[slider.value], factor = number === middle ? binning : data.binning;
      pane.cut = number === middle ? fine : coarseCut(axis, places.indexOf(number));
      figure.querySelector("span").textContent = pane.canvas.ariaLabel = `${name} ${number}${within}`;
      figure.querySelector(".binned").textContent = factor > 1 ? `(binned by ${factor})` : "";
      draw(pane);
    };
    return pane;
  });

  // The histogram is of the middle cuts: binning would narrow the noise's peaks. Its heights are logarithmic.
  const histogram = root.querySelector(".histogram"), counts = new Array(BINS).fill(0);
  for (const {fine} of panes) for (const level of fine.values) counts[Math.floor((level * BINS) / (LEVELS + 1))]++;
  const tallest = Math.log1p(Math.max(...counts));
  const outline = counts.map((count, bin) => `V${1 - Math.log1p(count) / tallest}H${bin + 1}`).join("");
  histogram.querySelector("path").setAttribute("d", `M0 1${outline}V1Z`);

  const ends = ["low", "high"].map((end) => [...root.querySelectorAll(`[data-end=${end}]`)]);
  function setWindow(first, last, typing) {
    if (!(first < last)) return;
    [low, high] = [first, last];
    ends.forEach((inputs, k) => inputs.forEach((input) => input === typing || (input.value = rounded(k ? high : low))));
    const shade = histogram.querySelector("rect"), bin = (value) => (BINS * (value - least)) / (most - least);
    shade.setAttribute("x", bin(low));
    shade.setAttribute("width", bin(high) - bin(low));
    root.querySelectorAll(".bar span").forEach((label, k) => (label.textContent = rounded(k ? high : low)));
    root.querySelector("code").textContent = `--window ${rounded(low)}:${rounded(high)}`;
    panes.forEach((pane) => pane.cut && draw(pane));
  }
  ends.forEach((inputs, k) => {
    for (const input of inputs) {
      if (input.type === "range") Object.assign(input, {min: least, max: most});
      input.oninput = () => (k ? setWindow(low, input.valueAsNumber, input) : setWindow(input.valueAsNumber, high, input));
      input.onchange = () => setWindow(low, high);
    }
  });

  (root.querySelector(".reset").onclick = () => {
    setWindow(...data.grey);
    for (const {slider, start} of panes) (slider.value = start), slider.oninput();
  })();
})();
