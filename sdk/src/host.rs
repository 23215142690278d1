//! What a policy can ask of its host: the server, or natively the cache of `testing`.

/// Generated from the WIT.
#[cfg(target_arch = "wasm32")]
#[allow(unsafe_code, missing_docs, clippy::all)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "policy",
        pub_export_macro: true,
        export_macro_name: "export_component",
    });
}

/// The pace of the test cache's clock.
pub(crate) const TEST_TICKS_PER_SECOND: u64 = 1000;

/// The ticks after the previous moment's, up to `tick`, fell in about this second.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub tick: u64,
    pub unix_second: u32,
}

#[cfg(target_arch = "wasm32")]
pub(crate) fn timeline(_unix_millis: u64) -> Vec<Moment> {
    use bindings::tenure::policy::batch;

    let moment = |batch::Moment { tick, unix_second }| Moment { tick, unix_second };
    batch::timeline().into_iter().map(moment).collect()
}

/// A moment for each second of the test cache that has ended.
#[cfg(not(target_arch = "wasm32"))]
pub(crate) fn timeline(unix_millis: u64) -> Vec<Moment> {
    let moment = |second: u64| Moment {
        tick: (second + 1) * TEST_TICKS_PER_SECOND,
        unix_second: second as u32,
    };
    (0..unix_millis / 1000).map(moment).collect()
}
