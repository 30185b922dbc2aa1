// Asking for an export, and the list of those that were written.

import { download } from "./api.js";
import { hasSpan } from "./hints.js";

/** Each export has its download, and a sign if edits have overtaken it. */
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

/** The dialog that asks for the formats, the frames and the objects of an export. */
export class ExportDialog {
  constructor(dialog, page, onExport) {
    Object.assign(this, { dialog, page });
    dialog.onchange = () => this.#update();
    this.#part("write").onclick = () => onExport(this.#request());
  }

  open() {
    const { state } = this.page;
    const leftOut = [...this.#part("chosen").querySelectorAll("input:not(:checked)")].map((box) => box.name);
    const marked = state.objects.filter(({ keyframes }) => keyframes.length);
    const choices = marked.map(({ id, label }) => {
      const checked = marked.length === 1 || !leftOut.includes(label);
      const choice = document.createElement("label");
      choice.append(Object.assign(document.createElement("input"), { type: "checkbox", value: id, name: label, checked }), label);
      return choice;
    });
    this.#part("chosen").replaceChildren(...choices);
    this.#part("chosen").hidden = marked.length < 2;
    this.#part("part").hidden = !hasSpan(state);
    this.#part("part").lastElementChild.textContent = `Only from in to out: frames ${state.span.join(" to ")}`;
    this.#part("only-span").checked = hasSpan(state);
    this.#update();
    this.dialog.showModal();
  }

  #part(id) {
    return this.dialog.querySelector(`#${id}`);
  }

  #ticked(selector) {
    return [...this.dialog.querySelectorAll(`${selector} :checked`)].map((box) => box.value);
  }

  #update() {
    const { output, span } = this.page.state;
    this.#part("output").textContent = output + (this.#part("only-span").checked ? `/frames-${span.join("-")}` : "");
    this.#part("invert").disabled = !this.#ticked("#hiding").length;
    this.#part("write").disabled = !this.#ticked("fieldset").length || !this.#ticked("#chosen").length;
  }

  #request() {
    const [frame, until] = this.#part("only-span").checked ? this.page.state.span : [];
    const objects = this.#ticked("#chosen").map(Number);
    const isAll = objects.length === this.#part("chosen").children.length;
    const invert = this.#part("invert").matches(":checked:enabled");
    return { formats: this.#ticked("fieldset"), frame, until, objects: isAll ? undefined : objects, invert };
  }
}
