// Search for a site that is opened from disk, where browsers allow neither the web worker nor the
// request that MkDocs' own script needs. hooks.py puts Lunr and `sections` in front of this.
document.addEventListener("DOMContentLoaded", () => {
  const input = document.getElementById("mkdocs-search-query");
  const list = document.getElementById("mkdocs-search-results");
  if (!input) return;

  const index = lunr(function () {
    this.field("title", { boost: 5 });
    this.field("text");
    sections.forEach(({ title, text }, id) => this.add({ id, title, text }));
  });

  function find(query) {
    const words = query.match(/[\p{L}\d_]+/gu);
    if (!words) return [];
    // Lunr knows no phrases, so those go first, however they are hyphenated. Capitals count, as in
    // MAP beside map.
    const pattern = words.map((word) => [...word].join("-?")).join("[\\s-]*");
    const phrase = new RegExp(`\\b${pattern}`, /[A-Z]{2}/.test(query) ? "" : "i");
    const scores = new Map(index.search(words.join(" ")).map((hit) => [+hit.ref, hit.score]));
    return sections
      .map((section, id) => {
        const at = section.text.search(phrase);
        const rank = 2 * phrase.test(section.title) + (at >= 0);
        return { ...section, at, rank, score: scores.get(id) ?? 0 };
      })
      .filter((hit) => hit.rank || hit.score)
      .sort((a, b) => b.rank - a.rank || b.score - a.score);
  }

  function article({ location, title, text, at }) {
    const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
    const [result, heading] = [make("article"), make("h3")];
    const start = at > 80 ? text.indexOf(" ", at - 80) : 0;
    heading.append(make("a", { href: location, textContent: title }));
    result.append(heading, make("p", { textContent: `${start ? "…" : ""}${text.substr(start, 240)}…` }));
    return result;
  }

  function show() {
    const found = find(input.value).map(article);
    list.replaceChildren(...(found.length ? found : [list.dataset.noResultsText]));
  }

  input.value = new URLSearchParams(window.location.search).get("q") ?? "";
  input.addEventListener("input", show);
  show();
});
