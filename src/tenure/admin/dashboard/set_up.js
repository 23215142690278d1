// The dialog that gives a family of keys a tenant, a reservation or protection.

/* global size, errorText, byId, field, write, api, tenantPath */
/* exported setUpDialog, openDialog */

/** @type {?{family: Family, owner: Tenant}} As they were when the dialog opened. */
let subject = null;
let isSaving = false;

const dialog = () => /** @type {HTMLDialogElement} */ (byId("set-up"));

/** @param {() => void} afterChange */
function setUpDialog(afterChange) {
  byId("cancel").onclick = () => dialog().close();
  byId("split").onchange = drawTenantFields;
  byId("set-up-form").onsubmit = async (event) => {
    event.preventDefault();
    if (!subject || isSaving) return;
    isSaving = true;
    try {
      const save = field("split").checked ? addTenant : changeTenant;
      write("families-outcome", await save(subject.family, subject.owner));
      dialog().close();
      afterChange();
    } catch (error) {
      write("set-up-error", errorText(error));
    }
    isSaving = false;
  };
}

/**
 * @param {Family} family
 * @param {Tenant} owner
 */
function openDialog(family, owner) {
  subject = { family, owner };
  write("set-up-title", family.pattern);
  write("set-up-error", "");
  write("families-outcome", "");
  byId("split-choice").hidden = !family.application;
  field("split").checked = false;
  field("new-name").value = family.application?.name ?? "";
  field("new-prefixes").value = family.application?.prefixes.join("\n") ?? "";
  // The keys that fit no family have no pattern.
  byId("protect-choice").hidden = family.pattern === "other";
  field("protect").checked = owner.protect.includes(family.pattern);
  drawTenantFields();
  dialog().showModal();
}

function drawTenantFields() {
  if (!subject) return;
  const isNew = field("split").checked;
  byId("split-fields").hidden = !isNew;
  write("reserved-label", `Memory reserved for ${isNew ? "the new tenant" : `tenant ${subject.owner.name}`}`);
  field("reserved").value = isNew ? "" : reservationText(subject.owner);
}

/** @param {Tenant} tenant */
function reservationText(tenant) {
  return tenant.reserved_bytes ? size(tenant.reserved_bytes) : "";
}

/** @param {Family} family */
async function addTenant(family) {
  const name = field("new-name").value.trim();
  const prefix = field("new-prefixes").value.split("\n").map((line) => line.trim()).filter(Boolean);
  if (!name || prefix.length === 0) throw new Error("the tenant needs a name and a prefix");
  await api(tenantPath(name), "POST", {
    prefix,
    reserved: field("reserved").value.trim() || undefined,
    protect: field("protect").checked ? [family.pattern] : undefined,
  });
  return `Added tenant ${name}.`;
}

/**
 * Sends only what has changed, since the reservation on show is rounded.
 * @param {Family} family
 * @param {Tenant} owner
 */
async function changeTenant({ pattern }, owner) {
  /** @type {{reserved?: number | string, protect?: string[]}} */
  const changes = {};
  const reserved = field("reserved").value.trim();
  if (reserved !== reservationText(owner)) changes.reserved = reserved || 0;
  if (field("protect").checked !== owner.protect.includes(pattern)) {
    /** @type {Tenant} Somebody else may have added patterns since the page last looked. */
    const { protect } = await api(tenantPath(owner.name));
    const others = protect.filter((other) => other !== pattern);
    changes.protect = field("protect").checked ? [...others, pattern] : others;
  }
  if (Object.keys(changes).length === 0) return "Nothing was changed.";
  await api(tenantPath(owner.name), "PATCH", changes);
  return `Changed tenant ${owner.name}.`;
}
