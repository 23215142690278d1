//! Stores the items of a snapshot, on several threads.
//!
//! The threads take turns at reading a frame, and each then stores that frame's items by itself. It takes them a
//! *window* at a time, so that their waits for main memory overlap.

use std::io::Read;
use std::thread;

use anyhow::Result;
use parking_lot::Mutex;
use tenure_engine::cache::SavedItem;

use super::file::Reader;
use super::items;
use super::transfer::Transfer;

const WINDOW_ITEMS: usize = 256;

/// An item, with the present slot of its tenant.
type Arrival<'f> = (u16, SavedItem<'f>);

/// `slots` has the tenants' slots by their ids in the file. There is a thread for each of `transfers`, as far as the
/// machine gives them. Returns how many items were stored.
pub fn load_items(
    reader: Reader<impl Read + Send>,
    slots: &[Option<u16>],
    transfers: &mut [impl Transfer + Send],
) -> Result<u64> {
    let frames = &Mutex::new(Some(reader));
    let (own, others) = transfers.split_first_mut().expect("there is at least one");
    thread::scope(|scope| {
        let helpers: Vec<_> = others
            .iter_mut()
            .filter_map(|transfer| {
                let builder = thread::Builder::new().name("loader".into());
                builder
                    .spawn_scoped(scope, move || load_frames(frames, slots, transfer))
                    .ok()
            })
            .collect();
        let mut loaded = load_frames(frames, slots, own)?;
        for helper in helpers {
            loaded += helper.join().expect("a loader does not panic")?;
        }
        Ok(loaded)
    })
}

/// Says whether there was one. At the end, or after an error, the reader is dropped, so that the other threads stop too.
fn take_frame(frames: &Mutex<Option<Reader<impl Read>>>, buffer: &mut Vec<u8>) -> Result<bool> {
    let mut frames = frames.lock();
    let Some(mut reader) = frames.take() else {
        return Ok(false);
    };
    let has_frame = reader.frame_into(buffer)?;
    *frames = has_frame.then_some(reader);
    Ok(has_frame)
}

fn load_frames(
    frames: &Mutex<Option<Reader<impl Read>>>,
    slots: &[Option<u16>],
    transfer: &mut impl Transfer,
) -> Result<u64> {
    let mut buffer = Vec::new();
    let mut loaded = 0;
    while take_frame(frames, &mut buffer)? {
        let mut frame = &buffer[..];
        let mut window = Vec::with_capacity(WINDOW_ITEMS);
        while !frame.is_empty() {
            let (id, item) = items::decode(&mut frame)?;
            if let Some(slot) = slots[usize::from(id)] {
                window.push((slot, item));
            }
            if window.len() == WINDOW_ITEMS || frame.is_empty() {
                loaded += store_window(&window, transfer);
                window.clear();
            }
        }
    }
    Ok(loaded)
}

fn store_window(mut window: &[Arrival], transfer: &mut impl Transfer) -> u64 {
    let mut loaded = 0;
    while !window.is_empty() {
        let is_done =
            transfer.put(&mut |session| session.restore(&mut window, &mut loaded).map(|()| true));
        if !is_done {
            // No room can be made for the first, but the others may be smaller, or another tenant's.
            window = &window[1..];
        }
    }
    loaded
}
