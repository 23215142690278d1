//! From the bytes of a `.wasm` file to something that a tenant can run.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Error, Result, anyhow, ensure};
use parking_lot::Mutex;
use tenure_engine::ranking::{self, Wants};
use wasmtime::component::{Component, HasSelf, Linker};

use super::bindings::{Policy, PolicyPre};
use super::guest::Guest;
use super::params::{self, Params};
use super::sandbox::Sandbox;
use super::text::{MESSAGE_CHARS, shorten};
use super::{Compiler, builtin, wit};
use crate::system::machine_code;

const MAX_PARAMETERS: usize = 64;
/// The most characters that are kept of a policy's name.
const NAME_CHARS: usize = 64;
/// For describing and configuring, before the policy has a tenant.
pub(super) const SETUP_MEMORY_BYTES: u64 = 8 << 20;

/// One file and its code, shared by all tenants that run it.
pub struct Module {
    /// Set from the start, but for the default policy in a server: see [`Module::compile`].
    code: OnceLock<Result<Code, String>>,
    /// The file that it is compiled from.
    pub bytes: Box<[u8]>,
    pub is_built_in: bool,
    /// The memory that its machine code and its file take. 0 for a built-in, which is the server's.
    pub own_bytes: u64,
}

pub struct Code {
    /// Linked, and ready to instantiate.
    pub(super) pre: PolicyPre<Guest>,
    pub description: wit::Description,
    image_bytes: usize,
}

/// A module with its parameters, which it has accepted.
pub struct Program {
    /// What `status` calls it.
    pub name: String,
    pub module: Arc<Module>,
    pub params: Params,
    /// What it asks for with these parameters.
    pub wants: Wants,
}

/// The modules that are in use. The lock is not held while compiling, so two threads may compile
/// the same file at once, and each then has a module of its own.
static COMPILED: Mutex<Vec<Weak<Module>>> = Mutex::new(Vec::new());

impl Module {
    /// A file that is in use already is not compiled again.
    ///
    /// Compiling takes ten times as long as all the rest of a server's start, and an empty cache has
    /// no use for a policy. So a server does not wait for the default one, which is known to be good.
    pub fn compile(bytes: &[u8], compiler: Compiler) -> Result<Arc<Self>> {
        if let Some(module) = find_compiled(bytes) {
            return Ok(module);
        }
        let can_wait = matches!(compiler, Compiler::Child)
            && builtin::is_default(bytes)
            && machine_code::is_allowed();
        let module = if can_wait {
            Self::compile_in_background(bytes)
        } else {
            Self::compile_now(bytes, compiler)?
        };
        remember_compiled(&module);
        Ok(module)
    }

    fn compile_now(bytes: &[u8], compiler: Compiler) -> Result<Arc<Self>> {
        let code = Code::compile(bytes, compiler)?;
        let is_built_in = builtin::contains(bytes);
        let own_bytes = if is_built_in {
            0
        } else {
            (code.image_bytes + bytes.len()) as u64
        };
        Ok(Arc::new(Self {
            code: OnceLock::from(Ok(code)),
            bytes: bytes.into(),
            is_built_in,
            own_bytes,
        }))
    }

    fn compile_in_background(built_in: &[u8]) -> Arc<Self> {
        let module = Arc::new(Self {
            code: OnceLock::new(),
            bytes: built_in.into(),
            is_built_in: true,
            own_bytes: 0,
        });
        let compiled = module.clone();
        // If there is no thread to be had, whoever first needs the code compiles it.
        let _ = std::thread::Builder::new()
            .name("compile".into())
            .spawn(move || compiled.code().is_ok());
        module
    }

    /// Waits for it, if it is still being compiled.
    pub fn code(&self) -> Result<&Code> {
        let code = self.code.get_or_init(|| {
            // Nobody is left to refuse the start, so this must not depend on a child's luck.
            Code::compile(&self.bytes, Compiler::Child)
                .or_else(|_| Code::compile(&self.bytes, Compiler::InProcess))
                .map_err(|error| format!("{error:#}"))
        });
        code.as_ref().map_err(|reason| anyhow!("{reason}"))
    }
}

impl Code {
    fn compile(bytes: &[u8], compiler: Compiler) -> Result<Self> {
        let component = compiler.compile(bytes)?;
        let pre = link(&component)?;
        let image = component.image_range();
        Ok(Self {
            description: describe(&pre)?,
            pre,
            image_bytes: image.end.addr() - image.start.addr(),
        })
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
        if params.is_empty() && builtin::is_default(&module.bytes) {
            return Ok(Arc::new(Self {
                name: builtin::DEFAULT.into(),
                module,
                params,
                wants: builtin::DEFAULT_WANTS,
            }));
        }
        Self::ask(module, params)
    }

    /// Has the policy say what it is called and what it wants.
    fn ask(module: Arc<Module>, params: Params) -> Result<Arc<Self>> {
        let description = &module.code()?.description;
        params::validate(&params, description)?;
        let name = match description.name.as_str() {
            "" => "unnamed".into(),
            name => name.into(),
        };
        let described = description.inputs;
        let mut program = Self {
            name,

            wants: Wants::default(),
            module,
            params,
        };
        // This instance only shows that the policy accepts its parameters, and what it asks for.
        program.wants = program
            .start("", SETUP_MEMORY_BYTES)?
            .asked()
            .with(described);
        Ok(Arc::new(program))
    }

    /// The program behind a tenant's policy. Panics if that is not WebAssembly, which in a server
    /// all are.
    pub fn of(policy: &Arc<dyn ranking::Policy>) -> Arc<Self> {
        let policy: Arc<dyn Any + Send + Sync> = policy.clone();
        policy.downcast().expect("the policy is a program")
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

    pub fn same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.module, &other.module) && self.params == other.params
    }

    /// A new instance, ready for batches.
    pub(super) fn start(&self, tenant: &str, memory_bytes: u64) -> Result<Sandbox> {
        let mut sandbox = Sandbox::new(&self.module.code()?.pre, tenant, memory_bytes)?;
        sandbox.describe()?;
        sandbox.configure(&self.params)?;
        Ok(sandbox)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_gets_only_the_inputs_that_it_names() {
        let wants = |rank: &str| {
            let params = Params::from([("rank".into(), rank.into())]);
            let program = Program::compile(builtin::find("formula").unwrap().1, params).unwrap();
            [
                program.wants.keys,
                program.wants.samples,
                program.wants.marks,
            ]
        };
        assert_eq!(wants("hits"), [false, false, false]);
        assert_eq!(wants("small + match('a*')"), [true, false, true]);
        assert_eq!(wants("adaptive"), [false, true, true]);
    }

    #[test]
    fn the_default_policy_asks_for_what_it_is_assumed_to() {
        let assumed = Program::built_in(builtin::DEFAULT).unwrap();
        let asked = Program::ask(assumed.module.clone(), Params::new()).unwrap();
        assert_eq!((&assumed.name, assumed.wants), (&asked.name, asked.wants));
    }
}
