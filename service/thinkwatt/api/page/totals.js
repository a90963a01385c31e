
const BASES = { measured: "measured", mixed: "partly measured", estimated: "estimated" };

const tag = (tone, text) => make("span", `tag ${tone}`, text);
const basisTag = ({ basis }) => tag(basis === "measured" ? "good" : "unknown", BASES[basis]);

function showTotals(status, has) {
  const { consumed_j: used, deficit_j: bought, provenance, grid } = status;
  put("used", energy(used));
  put("used-basis", basisTag(provenance.consumed_j));
  const spilled = status.curtailed_j >= 1 ? `, and ${energy(status.curtailed_j)} went spare` : "";
  put("used-note", has.supply ? `The site harvested ${energy(status.harvested_j)}${spilled}.` : "");

  const share = Math.max(0, 1 - bought / used);
  put("renewable", used > 0 ? percent(share) : "–");
  fill($("renewable-bar"), used > 0 ? share : 0);
  const own = has.supply || share > 0.001 ? "The use that was not bought." : "No supply has been reported, so all use counts as bought.";
  put("renewable-note", used > 0 ? own : "No use is accounted for yet.");

  put("bought", energy(bought));
  put("bought-basis", basisTag(provenance.deficit_j));
  const amounts = [grid.carbon_g !== null && `${grams(grid.carbon_g)} of CO₂`, grid.cost !== null && money(grid.cost, grid.currency)];
  put("bought-note", amounts.filter(Boolean).join(" · "));
  showSaving(status);
}

function showSaving({ saving, grid, waiting_tasks }) {
  $("baseline").hidden = !saving;
  const saved = saving?.saved_j ?? 0;
  put("saved", saving ? make("span", saved < 0 ? "bad" : saved > 0 ? "good" : "", energy(saved)) : "–");
  if (!saving) return put("saved-note", "There is nothing to compare yet.");

  const than = (value) => (value < 0 ? "more" : "less");
  const { baseline_bought_j: other, saved_carbon_g: carbon, saved_cost: cost } = saving;
  const share = other > 0 ? percent(Math.abs(saved) / other) : energy(-saved);
  const parts = [
    saved ? `Bought ${share} ${than(saved)} than the baseline` : "Bought the same as the baseline",
    carbon && `${grams(Math.abs(carbon))} ${than(carbon)} CO₂`,
    cost && `${money(Math.abs(cost), grid.currency)} ${than(cost)}`,
  ];
  put("saved-note", parts.filter(Boolean).join(" · "));
  put(
    "baseline",
    make("b", "", "The baseline"),
    ` is ${saving.baseline}. With the same supply and battery, it would have bought ${energy(other)} since ${moment(saving.since)}.`,
    " That is an estimate from the site's model, not a measurement.",
    waiting_tasks ? " Tasks that still wait are not counted." : "",
  );
}
