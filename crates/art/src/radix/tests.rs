//! One image against a `BTreeMap`, and against bytes that pass no checksum.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::node::Kind;
use super::walk::Walk;
use super::*;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn memory() -> Vec<u8> {
    vec![0xAA; MAX_BLOB_BYTES]
}

/// With few labels, keys extend each other; with many, nodes grow wide.
fn key(rng: &mut Rng, labels: u8) -> Vec<u8> {
    let len = rng.usize(..if labels < 4 { 7 } else { 3 });
    (0..len)
        .flat_map(|_| vec![rng.u8(..=labels).wrapping_sub(1); 1 + 11 * usize::from(rng.u8(..8) == 0)])
        .collect()
}

fn drain(mut walk: Walk<'_>) -> Vec<(Vec<u8>, Vec<u8>)> {
    std::iter::from_fn(|| walk.next().map(|(key, payload)| (key.into(), payload.bytes().into()))).collect()
}

fn rebuilt(radix: &Radix<Vec<u8>>) -> Radix<Vec<u8>> {
    let (mut builder, mut walk) = (Builder::new(memory()), radix.walk_from(&[]));
    while let Some((key, payload)) = walk.next() {
        assert!(builder.push(key, payload));
    }
    builder.finish()
}

fn grown(rng: &mut Rng, labels: u8, changes: usize) -> (Radix<Vec<u8>>, Model) {
    let (mut radix, mut model) = (Radix::new(memory()), Model::new());
    for change in 0..changes {
        let (key, value) = (key(rng, labels), vec![rng.u8(..); rng.usize(..4)]);
        if rng.usize(..changes) < change / 2 {
            let key = model.range(key.clone()..).next().map_or(key, |(key, _)| key.clone());
            assert_eq!(radix.remove(&key).is_some(), model.remove(&key).is_some());
        } else {
            assert_eq!(
                radix.insert(&key, Payload::Inline(&value)).is_some(),
                model.insert(key, value).is_some()
            );
        }
    }
    (radix, model)
}

#[test]
fn edits_walks_and_rebuilding_agree_with_a_map() {
    for (seed, labels) in (0..60).zip([1, 2, 3, 15, 60, 255].into_iter().cycle()) {
        let rng = &mut Rng::with_seed(seed);
        let (edited, model) = grown(rng, labels, 30 * seed as usize);
        let compact = rebuilt(&edited);
        assert!(compact.garbage_bytes() <= compact.used_bytes / 16);
        assert!(compact.totals.live_bytes <= edited.totals.live_bytes);
        for radix in [edited, compact] {
            assert_eq!(Radix::adopt(radix.memory.clone(), radix.used_bytes).unwrap().totals, radix.totals);
            for bound in (0..20).map(|_| key(rng, labels)).chain([vec![]]) {
                let owned = |(key, value): (&Vec<u8>, &Vec<u8>)| (key.clone(), value.clone());
                assert!(
                    drain(radix.walk_from(&bound)).into_iter().eq(model.range(bound.clone()..).map(owned))
                );
                let before = model.range(..bound.clone()).rev().map(owned);
                assert!(drain(radix.walk_back(Some(&bound))).into_iter().eq(before));
                assert_eq!(radix.get(&bound), model.get(&bound).map(|value| Payload::Inline(value)));
                let longest = (0..=bound.len()).rev().find(|&len| model.contains_key(&bound[..len]));
                assert_eq!(radix.longest_prefix(&bound), longest);
            }
        }
    }
}

#[test]
fn a_node_grows_through_each_kind_and_shrinks_back_to_a_leaf() {
    let (mut radix, mut kinds) = (Radix::new(memory()), Vec::new());
    for (label, is_added) in (0..=255).map(|label| (label, true)).chain((1..=255).map(|label| (label, false)))
    {
        let key = [b'/', label];
        assert_eq!(
            if is_added { radix.insert(&key, Payload::Inline(&key)) } else { radix.remove(&key) }.is_none(),
            is_added
        );
        kinds.push(radix.node(ROOT.get(radix.bytes()).unwrap()).kind);
    }
    kinds.dedup();
    use Kind::*;
    assert_eq!(kinds, [Leaf, Node4, Node16, Node48, Node256, Node48, Node16, Node4, Leaf]);
    assert_eq!(drain(radix.walk_back(None)), [(b"/\0".into(), b"/\0".into())]);
}

#[test]
fn a_spoiled_image_is_refused_or_works_as_a_tree() {
    let (rng, mut refused) = (&mut Rng::with_seed(0), 0);
    for labels in [2, 15, 60, 255] {
        let (sound, _) = grown(rng, labels, 200);
        for _ in 0..1000 {
            let mut bytes = [sound.bytes(), &[0; 16 << 10]].concat();
            let at = rng.usize(..sound.used_bytes);
            bytes[at] = if rng.bool() { rng.u8(..) } else { bytes[at] ^ 1 << rng.u8(..3) };
            let Some(mut radix) = Radix::adopt(bytes, sound.used_bytes) else {
                refused += 1;
                continue;
            };
            let entries = drain(radix.walk_from(&[]));
            assert!(entries.len() == radix.totals.keys as usize && entries.is_sorted_by(|a, b| a.0 < b.0));
            assert!(entries.iter().all(|(key, _)| radix.remove(key).is_some()));
            assert_eq!(radix.totals, Totals::default());
        }
    }
    assert!(refused > 400, "only {refused} were refused");
}
