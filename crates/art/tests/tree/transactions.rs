//! Transactions and watches, against a map.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};

use bytekeel_art::{Direction, Error, KeyRange, Tree, Written};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, Map, content_of, for_seeds, key, value};

#[test]
fn a_transaction_reads_its_own_writes_and_watches_hear_of_those_that_are_committed() {
    for_seeds(20, |seed| {
        let (tree, rng, mut map) =
            (Tree::open_in(Disk::new(seed).folder(), CRAMPED)?, &mut Rng::with_seed(seed), Map::new());
        for _ in 0..30 {
            let prefixes: Vec<_> =
                (0..9).map(|_| key(rng, &map).into_iter().take(rng.usize(..4)).collect::<Vec<_>>()).collect();
            let watches = prefixes.iter().map(|prefix| tree.watch(prefix)).collect::<Result<Vec<_>, _>>()?;
            let (mut transaction, mut draft, mut written) = (tree.begin()?, map.clone(), BTreeSet::new());
            assert!(matches!(tree.put(b"", b""), Err(Error::Reentered)));
            for _ in 0..rng.usize(..40) {
                let (key, value) = (key(rng, &draft), value(rng, 40_000));
                match rng.u8(..5) {
                    0..2 => {
                        transaction.put(&key, &value)?;
                        written.insert(key.clone());
                        draft.insert(key, value);
                    }
                    2 if draft.remove(&key).is_some() => {
                        assert!(transaction.delete(&key)?);
                        written.insert(key);
                    }
                    2 => assert!(!transaction.delete(&key)?),
                    3 => assert!(transaction.get_with(&key, |it| it.to_vec())?.as_ref() == draft.get(&key)),
                    _ => {
                        let prefix = &key[..key.len().min(rng.usize(..3))];
                        let (mut range, mut found) = (KeyRange::under(prefix), Vec::new());
                        let direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
                        while !range.is_empty() {
                            transaction.scan(&mut range, direction, |key, value| {
                                found.push((key.to_vec(), value.to_vec()?));
                                Ok(if rng.u8(..4) == 0 { Break(()) } else { Continue(()) })
                            })?;
                        }
                        (direction == Direction::Backward).then(|| found.reverse());
                        assert!(
                            found
                                .into_iter()
                                .eq(draft.clone().into_iter().filter(|it| it.0.starts_with(prefix)))
                        );
                    }
                }
            }
            if rng.u8(..4) > 0 {
                transaction.commit()?;
                map = draft;
            } else {
                written.clear();
            }
            for (watch, prefix) in watches.iter().zip(&prefixes) {
                let expected = written.iter().filter(|key| key.starts_with(prefix)).cloned().collect();
                assert!(watch.take()? == Written::Keys(expected));
            }
            assert!(content_of(&tree)? == map);
        }
        Ok(())
    });
}

#[test]
fn a_transaction_that_takes_from_both_ends_of_queues_misses_no_key_that_it_puts_back() {
    for_seeds(20, |seed| {
        let (tree, rng) = (Tree::open_in(Disk::new(seed).folder(), CRAMPED)?, &mut Rng::with_seed(seed));
        let any_key = |rng: &mut Rng| vec![rng.u8(236..), rng.u8(..20)];
        let mut keys: BTreeSet<_> = (0..200).map(|_| any_key(rng)).collect();
        keys.iter().try_for_each(|key| tree.put(key, b""))?;
        let mut transaction = tree.begin()?;
        for _ in 0..1000 {
            let (key, direction) = (any_key(rng), [Direction::Forward, Direction::Backward][rng.usize(..2)]);
            let (prefix, mut first) = (&key[..usize::from(rng.u8(..20) > 0)], None);
            transaction.scan(&mut KeyRange::under(prefix), direction, |key, _| {
                first = Some(key.to_vec());
                Ok(Break(()))
            })?;
            let mut within = keys.iter().filter(|key| key.starts_with(prefix));
            assert_eq!(
                first.as_ref(),
                if direction == Direction::Forward { within.next() } else { within.next_back() }
            );
            match first.filter(|_| rng.u8(..5) > 1) {
                Some(first) => assert!(transaction.delete(&first)? && keys.remove(&first)),
                None => transaction.put(&key, b"").map(|()| _ = keys.insert(key))?,
            }
        }
        Ok(())
    });
}
