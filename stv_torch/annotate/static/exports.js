// The list of exports, each with its download, and a sign if edits have overtaken it.

import { download } from "./api.js";

export class ExportList {
  #shown;

  constructor(list, template, page, onError) {
    Object.assign(this, { list, template, page, onError });
  }

  update() {
    const { exports, frames } = this.page.state;
    if (JSON.stringify(exports) === this.#shown) return;
    this.#shown = JSON.stringify(exports);
    this.list.parentElement.hidden = !exports.length;
    this.list.replaceChildren(...exports.map((record) => this.#row(record, frames)).reverse());
  }

  #row({ number, folder, formats, frames: [first, last], outdated }, count) {
    const row = this.template.content.firstElementChild.cloneNode(true);
    const range = last - first + 1 < count ? `, frames ${first}–${last}` : "";
    row.title = folder;
    row.querySelector("span").textContent = formats.join(", ") + range;
    row.querySelector("b").hidden = !outdated;
    row.querySelector("button").onclick = () => download(number).catch(this.onError);
    return row;
  }
}
