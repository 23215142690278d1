// Connects the page's controls, and starts the first refresh.

/* global byId, field, write, viewSetting, keepViewSetting, token, drawFreshness, setUpTable,
   setUpDialog, setUpExplain, setUpPolicyForm, session, refresh, setUpActions */

const FRESHNESS_PERIOD_MILLIS = 250;

setUpTable();
setUpDialog(refresh);
setUpExplain();
setUpPolicyForm();
setUpActions();
setInterval(drawFreshness, FRESHNESS_PERIOD_MILLIS);

byId("pause").onclick = () => {
  session.paused = !session.paused;
  write("pause", session.paused ? "Resume" : "Pause");
  refresh();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(field("token").value.trim());
  field("token").value = "";
  refresh();
};
byId("sign-out").onclick = () => {
  token.forget();
  location.reload();
};
const usualSpan = field("span").value;
field("span").value = viewSetting("span") ?? usualSpan;
// A value that is none of its options leaves it empty.
field("span").value ||= usualSpan;
byId("span").onchange = () => {
  keepViewSetting("span", field("span").value);
  refresh();
};
window.onhashchange = refresh;
// The loop stops while the tab is hidden.
document.onvisibilitychange = () => {
  if (!document.hidden && !session.paused) refresh();
};

refresh();
