//! Makes one attempt at a request, and holds its outcome to the plain map.

use tenure_engine::cache::*;

use super::{Request, Stored, World};

fn brief(stored: &Option<Stored>) -> Option<(usize, u32, u32, u64)> {
    stored
        .as_ref()
        .map(|stored| (stored.value.len(), stored.flags, stored.expires, stored.cas))
}

impl World {
    pub fn attempt(&mut self, request: &Request, give_up: bool) -> Result<(), Refusal> {
        let Request {
            choice,
            flags,
            expires,
            cost,
            ..
        } = *request;
        let (fresh, second) = (&request.fresh, self.now.second());
        let is_current = |stored: &Stored| stored.expires == 0 || stored.expires > second;
        let known = self.model.get(&request.key).cloned().filter(is_current);
        let compare = known
            .as_ref()
            .filter(|_| choice == 0)
            .map(|stored| stored.cas + u64::from(flags));
        let is_dumped = |name: &str| {
            self.dumped
                .as_ref()
                .is_some_and(|tenant| tenant.name.starts_with(name))
        };
        let must_hit = request.key.starts_with(b"safe:") && known.is_some() && !is_dumped("safe");
        let may_come_back = is_dumped("");
        let after = self.worker.batch(self.now, |session| {
            session.give_up = give_up;
            let key = session.key(Scope::Shared, &request.key).unwrap();
            let name = key.bytes().escape_ascii();
            let view = |item: tenure_store::Item| Stored {
                value: Value::of(item, key.tenant()).to_vec(),
                flags: item.client_flags(),
                expires: item.expires(),
                cas: key.tenant().cas_of(item),
            };
            let was_in_memory = session.peek(&key).is_some();
            let found = match choice {
                12.. => session.get(&key)?,
                _ if request.looks_first => session.inspect(&key)?.map(|(item, _)| item),
                _ => session.peek(&key),
            };
            self.compressed_reads += u64::from(found.is_some_and(|item| item.is_compressed()));
            let found = found.map(view);
            assert!(
                found.is_none() || found == known,
                "a wrong value for {name}: {:?} and not {:?}",
                brief(&found),
                brief(&known)
            );
            assert!(
                found.is_some() || !must_hit,
                "{name} was lost inside its reservation"
            );
            if choice >= 12 {
                self.recalls += u64::from(found.is_some() && !was_in_memory);
                // A key that has missed stays missing.
                return Ok(found.or(known.filter(|_| may_come_back)));
            }

            // A request that has met an item says so, and that can only be the last that was written.
            let old = |has_met: bool| {
                assert!(
                    has_met || found.is_none(),
                    "request {choice} did not find {name}"
                );
                assert!(
                    !has_met || known.is_some(),
                    "request {choice} brought {name} back"
                );
                known.clone().filter(|_| has_met)
            };
            let write = |mode| Write {
                mode,
                client_flags: flags,
                expires,
                compare,
                cost,
                ..Write::default()
            };
            let stored = |value: Vec<u8>, flags, expires| {
                Some(Stored {
                    value,
                    flags,
                    expires,
                    cas: 0,
                })
            };
            let expected = match choice {
                0..=5 => match session.write(&key, &write(Mode::Set), fresh)? {
                    Outcome::Done(_) => {
                        assert!(compare.is_none() || compare == old(true).map(|old| old.cas));
                        stored(fresh.clone(), flags, expires)
                    }
                    Outcome::Exists => old(true).filter(|old| compare != Some(old.cas)),
                    _ => old(false),
                },
                6 => {
                    let is_refused = matches!(
                        session.write(&key, &write(Mode::Add), fresh)?,
                        Outcome::NotStored
                    );
                    old(is_refused).or(stored(fresh.clone(), flags, expires))
                }
                7 => {
                    let is_done = matches!(
                        session.write(&key, &write(Mode::Prepend), b"1")?,
                        Outcome::Done(_)
                    );
                    old(is_done).and_then(|old| {
                        stored([b"1", &old.value[..]].concat(), old.flags, old.expires)
                    })
                }
                8 => {
                    let touch = Fetch {
                        touch: Some(expires),
                        ..Fetch::default()
                    };
                    old(session.fetch(&key, &touch)?.is_some()).map(|old| Stored { expires, ..old })
                }
                9 => match session.arithmetic(
                    &key,
                    &Arithmetic {
                        delta: 3,
                        ..Arithmetic::default()
                    },
                ) {
                    Ok(Outcome::Done(counted)) => old(true).and_then(|old| {
                        let digits = old
                            .value
                            .iter()
                            .skip_while(|byte| !byte.is_ascii_digit())
                            .take_while(|byte| byte.is_ascii_digit());
                        let number =
                            digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
                        assert_eq!(counted.number, number.wrapping_add(3));
                        stored(counted.number.to_string().into(), old.flags, old.expires)
                    }),
                    Err(Refusal::NotANumber) => old(true),
                    Err(refusal) => return Err(refusal),
                    Ok(_) => old(false),
                },
                _ => old(matches!(
                    session.delete(&key, &Delete::default())?,
                    Outcome::Done(())
                ))
                .and(None),
            };
            let (actual, expected) = (session.peek(&key).map(view), expected.filter(is_current));
            let new_cas = actual.as_ref().map_or(0, |actual| actual.cas);
            assert!(
                expected
                    .as_ref()
                    .is_none_or(|new| new.cas != 0 || found.is_none_or(|old| old.cas != new_cas)),
                "a write kept its CAS value"
            );
            assert!(
                actual
                    == expected.map(|new| Stored {
                        cas: if new.cas == 0 { new_cas } else { new.cas },
                        ..new
                    }),
                "request {choice} went wrong"
            );
            assert!(
                key.member
                    .spec
                    .max
                    .is_none_or(|max| key.tenant().item_bytes() <= max)
            );
            Ok(actual)
        })?;
        match after {
            Some(stored) => self.model.insert(request.key.clone(), stored),
            None => self.model.remove(&request.key),
        };
        Ok(())
    }
}
