//! From the bytes of a `.wasm` file to something that a tenant can run.

use std::sync::{Arc, Weak};

use anyhow::{Context, Error, Result, ensure};
use parking_lot::Mutex;
use wasmtime::component::{Component, HasSelf, Linker};

use super::bindings::{Policy, PolicyPre};
use super::guest::Guest;
use super::params::{self, Params};
use super::sandbox::Sandbox;
use super::text::{MESSAGE_CHARS, shorten};
use super::{Compiler, Extras, builtin, wit};

const MAX_PARAMETERS: usize = 64;
/// The most characters that are kept of a policy's name.
const NAME_CHARS: usize = 64;
/// For describing and configuring, before the policy has a tenant.
pub(super) const SETUP_MEMORY_BYTES: u64 = 8 << 20;

/// Compiled code, shared by all tenants that run the same file.
pub struct Module {
    /// Linked, and ready to instantiate.
    pub(super) pre: PolicyPre<Guest>,
    pub description: wit::Description,
    /// The file that it was compiled from.
    pub bytes: Box<[u8]>,
    pub is_built_in: bool,
    /// The memory that its machine code and its file take. 0 for a built-in, which is the server's.
    pub own_bytes: u64,
}

/// A module with its parameters, which it has accepted.
pub struct Program {
    /// What `status` calls it.
    pub name: String,
    pub module: Arc<Module>,
    pub params: Params,
    /// What it asks for with these parameters.
    extras: Extras,
}

/// The modules that are in use. The lock is not held while compiling, so two threads may compile
/// the same file at once, and each then has a module of its own.
static COMPILED: Mutex<Vec<Weak<Module>>> = Mutex::new(Vec::new());

impl Module {
    /// A file that is in use already is not compiled again.
    pub fn compile(bytes: &[u8], compiler: Compiler) -> Result<Arc<Self>> {
        if let Some(module) = find_compiled(bytes) {
            return Ok(module);
        }
        let component = compiler.compile(bytes)?;
        let pre = link(&component)?;
        let description = describe(&pre)?;

        let is_built_in = builtin::contains(bytes);
        let image = component.image_range();
        let own_bytes = if is_built_in {
            0
        } else {
            (image.end.addr() - image.start.addr() + bytes.len()) as u64
        };
        let module = Arc::new(Self {
            pre,
            description,
            bytes: bytes.into(),
            is_built_in,
            own_bytes,
        });
        remember_compiled(&module);
        Ok(module)
    }
}

fn find_compiled(bytes: &[u8]) -> Option<Arc<Module>> {
    COMPILED
        .lock()
        .iter()
        .filter_map(Weak::upgrade)
        .find(|module| *module.bytes == *bytes)
}

fn remember_compiled(module: &Arc<Module>) {
    let mut compiled = COMPILED.lock();
    compiled.retain(|other| other.strong_count() > 0);
    compiled.push(Arc::downgrade(module));
}

/// Checks that the component imports and exports what a policy does.
fn link(component: &Component) -> Result<PolicyPre<Guest>> {
    let mut linker = Linker::new(component.engine());
    Policy::add_to_linker::<Guest, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    let linked = linker
        .instantiate_pre(component)
        .map_err(Error::from)
        .context("a policy may import nothing but `log` and the interface `batch`")?;
    PolicyPre::new(linked)
        .map_err(Error::from)
        .context("this is not a Tenure policy: it lacks the exports of tenure:policy")
}

/// Has an instance describe itself, and makes its answer safe to show.
fn describe(pre: &PolicyPre<Guest>) -> Result<wit::Description> {
    let mut description = Sandbox::new(pre, "", SETUP_MEMORY_BYTES)?.describe()?;
    ensure!(
        description.parameters.len() <= MAX_PARAMETERS,
        "a policy may have at most {MAX_PARAMETERS} parameters"
    );
    description.name = shorten(&description.name, NAME_CHARS);
    description.about = shorten(&description.about, MESSAGE_CHARS);
    for parameter in &mut description.parameters {
        parameter.name = shorten(&parameter.name, MESSAGE_CHARS);
        parameter.default_value = shorten(&parameter.default_value, MESSAGE_CHARS);
        parameter.about = shorten(&parameter.about, MESSAGE_CHARS);
    }
    Ok(description)
}

impl Program {
    pub fn new(module: Arc<Module>, params: Params) -> Result<Arc<Self>> {
        params::validate(&params, &module.description)?;
        let name = match module.description.name.as_str() {
            "" => "unnamed".into(),
            name => name.into(),
        };
        let mut program = Self {
            name,
            module,
            params,
            extras: Extras::empty(),
        };
        // This instance only shows that the policy accepts its parameters, and what it asks for.
        program.extras = program.start("", SETUP_MEMORY_BYTES)?.extras();
        Ok(Arc::new(program))
    }

    /// Compiles in this process, with no bound on the time that takes.
    pub fn compile(bytes: &[u8], params: Params) -> Result<Arc<Self>> {
        Self::new(Module::compile(bytes, Compiler::InProcess)?, params)
    }

    pub fn built_in(name: &str) -> Result<Arc<Self>> {
        let (_, wasm) =
            builtin::find(name).with_context(|| format!("no built-in policy {name}"))?;
        Self::compile(wasm, Params::new())
    }

    /// Whether the policy has asked for an input that is given only on request.
    pub fn wants(&self, input: wit::Inputs) -> bool {
        let is_taken_back = input == wit::Inputs::KEYS && self.extras.contains(Extras::NO_KEYS);
        self.module.description.inputs.contains(input) && !is_taken_back
    }

    pub fn wants_extra(&self, extra: Extras) -> bool {
        self.extras.contains(extra)
    }

    pub fn same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.module, &other.module) && self.params == other.params
    }

    /// A new instance, ready for batches.
    pub(super) fn start(&self, tenant: &str, memory_bytes: u64) -> Result<Sandbox> {
        let mut sandbox = Sandbox::new(&self.module.pre, tenant, memory_bytes)?;
        sandbox.describe()?;
        sandbox.configure(&self.params)?;
        Ok(sandbox)
    }
}
