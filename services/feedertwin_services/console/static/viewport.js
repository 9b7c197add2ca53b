// Panning and zooming a canvas, by pointer and by keyboard.

const MARGIN = 30;
const KEYS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

export class Viewport {
  zoom = 1;
  #extent = [1, 1];
  #centre = [0.5, 0.5];
  #drag = null;

  /** `on` has the callbacks move(), hover(x, y) and press(x, y), in the canvas's pixels. */
  constructor(canvas, on) {
    Object.assign(this, { canvas, on });
    canvas.onpointerdown = (event) => {
      this.#drag = { x: event.offsetX, y: event.offsetY, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => this.#pointerMoved(event.offsetX, event.offsetY);
    canvas.onpointerup = (event) => {
      if (this.#drag && !this.#drag.moved) on.press(event.offsetX, event.offsetY);
      this.#drag = null;
    };
    canvas.onpointercancel = () => (this.#drag = null);
    canvas.onkeydown = (event) => this.#keyPressed(event);
    const wheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    };
    canvas.addEventListener("wheel", wheel, { passive: false });
  }

  measure() {
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const fitting = Math.min((this.width - 2 * MARGIN) / this.#extent[0], (this.height - 2 * MARGIN) / this.#extent[1]);
    this.scale = this.zoom * Math.max(fitting, 1e-9);
  }

  x(x) {
    return this.width / 2 + (x - this.#centre[0]) * this.scale;
  }

  y(y) {
    return this.height / 2 - (y - this.#centre[1]) * this.scale;
  }

  /** Show everything from the origin to this corner. */
  fit(extent = this.#extent) {
    this.#extent = extent.map((side) => Math.max(side, 1));
    this.#centre = extent.map((side) => side / 2);
    this.zoom = 1;
    this.#moved();
  }

  /** Move only if the place is out of sight. */
  reveal({ x, y }) {
    if (Math.abs(this.x(x) / this.width - 0.5) > 0.48 || Math.abs(this.y(y) / this.height - 0.5) > 0.48)
      this.#centre = [x, y];
    this.#moved();
  }

  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    const [dx, dy] = [x - this.width / 2, y - this.height / 2];
    this.#pan(-dx, -dy);
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.5), 2000);
    this.measure();
    this.#pan(dx, dy);
  }

  #pan(dx, dy) {
    this.#centre = [this.#centre[0] - dx / this.scale, this.#centre[1] + dy / this.scale];
    this.#moved();
  }

  #moved() {
    this.measure();
    this.on.move();
  }

  #pointerMoved(x, y) {
    const drag = this.#drag;
    if (!drag) return this.on.hover(x, y);
    if (!drag.moved && Math.hypot(x - drag.x, y - drag.y) < 4) return;
    this.#pan(x - drag.x, y - drag.y);
    this.#drag = { x, y, moved: true };
  }

  #keyPressed(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (KEYS[event.key]) this.#pan(...KEYS[event.key]);
    else if ("+=-".includes(event.key)) this.zoomBy(event.key === "-" ? 1 / 1.5 : 1.5);
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }
}
