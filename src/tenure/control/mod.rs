//! The control plane: starts and stops a server, and changes it while it runs.
//!
//! # Who may change what
//!
//! | Who | How | May change |
//! |---|---|---|
//! | The file | At the start, SIGHUP, or the operator's reload | Every setting |
//! | The operator | The API, with `admin.token` | Any tenant and its policy; the arbiter |
//! | A tenant's token | The API | That tenant's policy: load one, or roll back |
//! | The autopilot | A trial that it has won | A tenant's policy, to a listed candidate |
//! | A client | `cache_memlimit` | The size of the cache |
//! | A client | `verbosity` | Whether debug lines are logged |
//! | A client | `refresh_certs` | The certificates, to what their files now hold |
//! | A client | `shutdown`, with `allow_shutdown` | Whether the server runs |
//!
//! Without `admin.token`, every caller of the API is the operator. The operator may also add,
//! remove and flush tenants. It may run trials and recordings for any tenant, and a token for its
//! own; those change no setting. [`Control`] trusts its callers: `admin` checks who is asking, and
//! checks the [`Permit`] again once it has the lock, in case the token has changed meanwhile.
//!
//! A client has none of its powers if it came by the login or listener of a tenant other than
//! `default`. `protocol` checks that. While there is any such tenant, `server` refuses
//! `cache_memlimit` from everyone, as it does a size in which the reservations would not fit.
//!
//! # Whose change wins
//!
//! - The configuration is the file, with the changes of the API and the autopilot laid over it.
//!   The later wins, key by key: a change lapses once the file says something new for its key or
//!   contradicts it, or at a reload that is told to forget changes. `effective` alone decides that.
//!   With a state folder, changes survive a restart.
//! - Some settings, such as the number of threads, need a restart. A reload that would change one
//!   is refused whole.
//! - The autopilot yields to people. It does not switch if the policy has changed since its trial
//!   began, and once it has made a switch, a policy that is rolled back is barred for a day.
//! - A client's two settings are no part of the configuration, take no lock, and are never stored.
//!   `cache_memlimit` lasts until a reload, or a change after which it would have been refused.
//!   `verbosity` lasts until it is set again or the server stops.
//!
//! # How a change takes effect
//!
//! Changes to the configuration are made one at a time, under the lock on [`Control`]. Each edits a
//! copy, the [`Draft`], and then takes the steps of `Control::apply`:
//!
//! 1. **Check** that the draft is a valid configuration whose policies compile, and needs no restart.
//! 2. **Prepare** all else that can fail: bind sockets, and write the changes to a temporary file.
//!    An error up to here leaves the server and its state folder as they were.
//! 3. **Publish** the tenants, then the configuration, then the listeners.
//! 4. **Revoke**: wait for the batches of requests that began before, and close the connections
//!    whose password, listener or tenant has gone. From here no client gets by on the old state.
//!    Trials and recordings find out by themselves, since they keep checking their permits.
//! 5. **Adjust** the memory, the log level and the arbiter's targets.
//! 6. **Store** the changes, by renaming the temporary file. Only then is the caller answered.
//!
//! # The files
//!
//! Read `effective` first, with `setback`, for how a configuration comes about. Then `apply` for
//! those steps, and `edits` for the changes that lead into them, each on some `occasion`. `draft`
//! and `lineup` do the preparing. `startup` makes the first configuration from a `blueprint`, and
//! `lifecycle` starts and stops the threads, also for an `upgrade`. `trials`, `recording`, `history` and `warnings` watch tenants on
//! behalf of the API.

mod apply;
mod blueprint;
mod draft;
mod edits;
mod effective;
mod history;
mod lifecycle;
mod lineup;
mod occasion;
mod permit;
mod recording;
mod refusal;
mod setback;
mod startup;
mod threads;
mod trials;
pub mod upgrade;
mod warnings;

pub use apply::Control;
pub use blueprint::Blueprint;
pub use draft::{Draft, Plan};
pub use history::{Figures, History, SPANS_SECONDS, Sample};
pub use lifecycle::{ControlPlane, Server};
pub use permit::Permit;
pub use recording::{Recording, record};
pub use refusal::Refused;
pub use threads::on_own_thread;
pub use trials::{Switch, TrialRequest, TrialStatus, Trials};
pub use warnings::warnings_for;
