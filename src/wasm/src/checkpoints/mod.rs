//! Rewrites a policy's code so that any call of it can be stopped in time.
//!
//! Wasmtime looks at the deadline only as a function is entered and at the top of a loop. Code can
//! do a great deal without passing either: on its way back from a deep recursion, or in a single
//! `memory.fill`. So this adds *checkpoints*, which are empty loops (`body`), and has long fills
//! and copies done in pieces (`bulk`). The result is validated like any other file.

mod body;
mod bulk;
#[cfg(test)]
mod tests;

use anyhow::{Result, ensure};
use wasm_encoder::Encode;
use wasmparser::{
    BinaryReader, CodeSectionReader, ImportSectionReader, TypeRef, TypeSectionReader,
};

use bulk::Helpers;

/// The magic number and the version, of a component as of a module.
const HEADER_BYTES: usize = 8;
/// Bounds the recursion of `rewrite_component`.
const MOST_NESTED_COMPONENTS: usize = 100;

/// The numbers of a component's sections.
const MODULE_SECTION: u8 = 1;
const COMPONENT_SECTION: u8 = 4;
/// The numbers of a module's sections.
const TYPE_SECTION: u8 = 1;
const IMPORT_SECTION: u8 = 2;
const FUNCTION_SECTION: u8 = 3;
const CODE_SECTION: u8 = 10;

/// A copy of the component, with checkpoints in all its modules.
pub fn add_to(component: &[u8]) -> Result<Vec<u8>> {
    rewrite_component(component, 0)
}

fn rewrite_component(component: &[u8], depth: usize) -> Result<Vec<u8>> {
    ensure!(
        depth <= MOST_NESTED_COMPONENTS,
        "components are nested more than {MOST_NESTED_COMPONENTS} deep"
    );
    map_sections(component, |id, contents| match id {
        MODULE_SECTION => rewrite_module(contents),
        COMPONENT_SECTION => rewrite_component(contents, depth + 1),
        _ => Ok(contents.to_vec()),
    })
}

/// The helpers come after the module's own types and functions, so that no index changes.
fn rewrite_module(module: &[u8]) -> Result<Vec<u8>> {
    let mut types = 0;
    let mut functions = 0;
    let mut helpers = None;
    let with_checkpoints = map_sections(module, |id, contents| {
        let mut reader = BinaryReader::new(contents, 0);
        match id {
            TYPE_SECTION => types = count_types(reader)?,
            IMPORT_SECTION => functions = count_imported_functions(reader)?,
            FUNCTION_SECTION => functions = reader.read_var_u32()?.saturating_add(functions),
            CODE_SECTION => {
                // The sections that declare functions come earlier, so the count is complete.
                let helpers = helpers.insert(Helpers::numbered_from(functions));
                return rewrite_code(reader, helpers);
            }
            _ => {}
        }
        Ok(contents.to_vec())
    })?;
    if !helpers.is_some_and(|helpers| helpers.are_used()) {
        return Ok(with_checkpoints);
    }
    append_helpers(&with_checkpoints, types)
}

/// `signature` is the index that their type will have, which is the module's count of types.
fn append_helpers(module: &[u8], signature: u32) -> Result<Vec<u8>> {
    map_sections(module, |id, contents| match id {
        TYPE_SECTION => append_entries(contents, &[bulk::SIGNATURE.to_vec()]),
        FUNCTION_SECTION => append_entries(contents, &[encoded(&signature), encoded(&signature)]),
        CODE_SECTION => append_entries(contents, &[encoded(&bulk::fill()), encoded(&bulk::copy())]),
        _ => Ok(contents.to_vec()),
    })
}

fn count_types(section: BinaryReader) -> Result<u32> {
    let mut types = 0;
    for group in TypeSectionReader::new(section)? {
        types += group?.types().len() as u32;
    }
    Ok(types)
}

fn count_imported_functions(section: BinaryReader) -> Result<u32> {
    let mut functions = 0;
    for import in ImportSectionReader::new(section)?.into_imports() {
        if matches!(import?.ty, TypeRef::Func(_) | TypeRef::FuncExact(_)) {
            functions += 1;
        }
    }
    Ok(functions)
}

fn rewrite_code(section: BinaryReader, helpers: &mut Helpers) -> Result<Vec<u8>> {
    let functions = CodeSectionReader::new(section)?;
    let mut rewritten = encoded(&functions.count());
    for function in functions {
        body::rewrite(function?.as_bytes(), helpers)?.encode(&mut rewritten);
    }
    Ok(rewritten)
}

/// A copy of a component or a module, with each section's contents replaced.
fn map_sections(
    file: &[u8],
    mut replace: impl FnMut(u8, &[u8]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let mut reader = BinaryReader::new(file, 0);
    let mut copy = reader.read_bytes(HEADER_BYTES)?.to_vec();
    while !reader.eof() {
        let id = reader.read_u8()?;
        let length = reader.read_var_u32()?;
        let contents = reader.read_bytes(length as usize)?;
        copy.push(id);
        replace(id, contents)?.encode(&mut copy);
    }
    Ok(copy)
}

/// A section is a count, and then that many entries.
fn append_entries(section: &[u8], entries: &[Vec<u8>]) -> Result<Vec<u8>> {
    let mut reader = BinaryReader::new(section, 0);
    let count = reader.read_var_u32()?.saturating_add(entries.len() as u32);
    let mut longer = encoded(&count);
    longer.extend(&section[reader.current_position()..]);
    longer.extend(entries.concat());
    Ok(longer)
}

fn encoded(value: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    value.encode(&mut bytes);
    bytes
}
