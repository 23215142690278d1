//! From the bytes of a `.wasm` file to something that a tenant can run.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use wasmtime::component::{HasSelf, Linker};

use super::bindings::{Policy, PolicyPre};
use super::sandbox::{Guest, Sandbox, shorten};
use super::{Compiler, builtin, wit};

const MAX_PARAMETERS: usize = 64;
const MAX_PARAMETER_BYTES: usize = 4096;
/// For describing and configuring, before the policy has a tenant.
pub(super) const SETUP_MEMORY_BYTES: u64 = 8 << 20;

pub type Params = BTreeMap<String, String>;

/// Compiled code, shared by all tenants that run the same file.
pub struct Module {
    pub(super) pre: PolicyPre<Guest>,
    pub description: wit::Description,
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
}

static COMPILED: Mutex<Vec<Weak<Module>>> = Mutex::new(Vec::new());

impl Module {
    pub fn compile(bytes: &[u8], compiler: Compiler) -> Result<Arc<Self>> {
        if let Some(module) = COMPILED
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .find(|module| *module.bytes == *bytes)
        {
            return Ok(module);
        }
        let component = compiler.compile(bytes)?;
        let mut linker = Linker::new(component.engine());
        Policy::add_to_linker::<Guest, HasSelf<Guest>>(&mut linker, |guest| guest)?;
        let pre = linker
            .instantiate_pre(&component)
            .map_err(anyhow::Error::from);
        let pre = PolicyPre::new(pre.context("a policy may import nothing but `log`")?)
            .map_err(anyhow::Error::from);
        let pre =
            pre.context("this is not a Tenure policy: it lacks the exports of tenure:policy")?;

        let mut description = Sandbox::new(&pre, "", SETUP_MEMORY_BYTES)?.describe()?;
        ensure!(
            description.parameters.len() <= MAX_PARAMETERS,
            "a policy may have at most {MAX_PARAMETERS} parameters"
        );
        description.name = shorten(&description.name, 64);
        let texts = description
            .parameters
            .iter_mut()
            .flat_map(|p| [&mut p.name, &mut p.default_value, &mut p.about]);
        texts
            .chain([&mut description.about])
            .for_each(|text| *text = shorten(text, 300));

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
        let mut compiled = COMPILED.lock();
        compiled.retain(|module| module.strong_count() > 0);
        compiled.push(Arc::downgrade(&module));
        Ok(module)
    }
}

impl Program {
    pub fn new(module: Arc<Module>, params: Params) -> Result<Arc<Self>> {
        let known = &module.description.parameters;
        for (name, value) in &params {
            ensure!(
                value.len() <= MAX_PARAMETER_BYTES,
                "parameter {name} is longer than {MAX_PARAMETER_BYTES} bytes"
            );
            if known.iter().all(|parameter| parameter.name != *name) {
                let names: Vec<&str> = known
                    .iter()
                    .map(|parameter| parameter.name.as_str())
                    .collect();
                let takes = if names.is_empty() {
                    "none".into()
                } else {
                    names.join(", ")
                };
                bail!(
                    "unknown parameter {name:?}; {} takes {takes}",
                    module.description.name
                );
            }
        }
        let name = Some(module.description.name.clone())
            .filter(|name| !name.is_empty())
            .unwrap_or("unnamed".into());
        let program = Self {
            name,
            module,
            params,
        };
        program.start("", SETUP_MEMORY_BYTES)?;
        Ok(Arc::new(program))
    }

    /// Compiles in this process, with no bound on the time that takes.
    pub fn compile(bytes: &[u8], params: Params) -> Result<Arc<Self>> {
        Self::new(Module::compile(bytes, Compiler::InProcess)?, params)
    }

    pub fn built_in(name: &str) -> Result<Arc<Self>> {
        Self::compile(
            builtin::find(name)
                .with_context(|| format!("no built-in policy {name}"))?
                .1,
            Params::new(),
        )
    }

    pub fn wants(&self, input: wit::Inputs) -> bool {
        self.module.description.inputs.contains(input)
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
