// The messages at the foot of the picture. Each can be dismissed.

import { modelsHint } from "./hints.js";

const $ = (id) => document.getElementById(id);
let dismissedStage = null; // of the models' download

/** Shows `text` in the banner "error" or "notice". An empty text hides that banner. */
export function showBanner(id, text) {
  $(id).firstElementChild.textContent = text;
  $(id).hidden = !text;
}

/** Shows how the models' download stands. Once dismissed, the banner stays away until the next stage. */
export function showModels(models) {
  const isDownloading = models.stage === "downloading";
  if (models.stage !== dismissedStage) dismissedStage = null;
  showBanner("models", dismissedStage ? "" : modelsHint(models));
  $("models").className = models.stage;
  Object.assign($("models").querySelector("progress"), { hidden: !isDownloading, max: models.total || 1, value: models.done });
  $("retry").hidden = isDownloading;
}

for (const id of ["error", "notice", "models"]) {
  $(id).lastElementChild.onclick = () => {
    if (id === "models") dismissedStage = $(id).className;
    showBanner(id, "");
  };
}
