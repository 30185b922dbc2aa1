// The list of objects. Names only ever go into an input's value, so they stay text.

export class ObjectList {
  #rows = new Map();
  #scrolledTo = null; // the id that was last brought into view

  constructor(list, template, page, actions) {
    Object.assign(this, { list, template, page, actions });
    new ResizeObserver(() => this.#showSelected()).observe(list);
  }

  update() {
    const { state, frames, selected, pending } = this.page;
    const ids = state.objects.map((object) => object.id);
    if (`${ids}` !== `${[...this.#rows.keys()]}`) this.#arrange(ids);
    for (const object of state.objects) {
      const row = this.#rows.get(object.id);
      const name = row.querySelector("input");
      row.style.setProperty("--colour", object.css);
      row.style.setProperty("--ink", object.ink);
      row.setAttribute("aria-current", object.id === selected);
      if (document.activeElement !== name && !pending) name.value = object.name;
      row.querySelector("span").textContent = statusOf(object, frames.wanted);
    }
    if (selected !== this.#scrolledTo) this.#showSelected();
  }

  #showSelected() {
    this.#scrolledTo = this.page.selected;
    this.#rows.get(this.page.selected)?.scrollIntoView({ block: "nearest" });
  }

  /** Rows that stay are not moved, since a moved row would lose the name that is being typed in it. */
  #arrange(ids) {
    for (const [id, row] of this.#rows) if (!ids.includes(id)) row.remove();
    this.#rows = new Map(ids.map((id) => [id, this.#rows.get(id) ?? this.#row(id)]));
    [...this.#rows.values()].forEach((row, place) => {
      if (!row.isConnected) this.list.insertBefore(row, this.list.children[place] ?? null);
    });
  }

  #row(id) {
    const row = this.template.content.firstElementChild.cloneNode(true);
    const name = row.querySelector("input");
    row.querySelector("i").textContent = id;
    row.onclick = () => this.actions.select(id);
    name.onfocus = () => name.select();
    const saved = () => this.page.state.objects.find((object) => object.id === id)?.name;
    name.onchange = () => name.value !== saved() && this.actions.rename(id, name.value);
    name.addEventListener("revert", () => (name.value = saved()));
    row.querySelector("button").onclick = (event) => {
      event.stopPropagation();
      this.actions.remove(id);
    };
    return row;
  }
}

function statusOf({ absent, keyframes, confidence, stale }, frame) {
  if (absent.includes(frame)) return "not visible";
  if (keyframes.includes(frame)) return "◆ marked";
  if (stale[frame]) return "out of date";
  return confidence[frame] <= 100 ? `${confidence[frame]}%` : "";
}
