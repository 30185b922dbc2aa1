// The list of objects. Names only ever go into an input's value, so they stay text.

export class ObjectList {
  #rows = new Map();

  constructor(list, template, page, actions) {
    Object.assign(this, { list, template, page, actions });
  }

  update() {
    const { state, frames, selected, pending } = this.page;
    const ids = state.objects.map((object) => object.id);
    if (`${ids}` !== `${[...this.#rows.keys()]}`) {
      this.#rows = new Map(ids.map((id) => [id, this.#rows.get(id) ?? this.#row(id)]));
      this.list.replaceChildren(...this.#rows.values());
    }
    for (const object of state.objects) {
      const row = this.#rows.get(object.id);
      const [name, score] = [row.querySelector("input"), object.confidence[frames.wanted]];
      row.style.setProperty("--colour", object.css);
      row.setAttribute("aria-current", object.id === selected);
      if (document.activeElement !== name && !pending) name.value = object.name;
      const rating = score <= 100 ? `${score}%` : "";
      const mark = object.absent.includes(frames.wanted) ? "not visible" : "◆ marked";
      row.querySelector("span").textContent = object.keyframes.includes(frames.wanted) ? mark : rating;
    }
  }

  #row(id) {
    const row = this.template.content.firstElementChild.cloneNode(true);
    const name = row.querySelector("input");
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
