use super::*;

type Model = (Vec<u8>, Vec<u8>, Option<UnixMs>);

fn seen(entry: &Entry) -> Model {
    let Held::String(value) = entry.held() else { panic!("not a string") };
    (entry.key().to_vec(), value.to_vec(), entry.deadline())
}

#[test]
fn follows_a_model_and_clones_stay_as_they_were() {
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = |random: &mut fastrand::Rng| {
        let len = random.choice([0, 1, 16, 255, 256, 777, MAX_INLINE_BYTES, MAX_INLINE_BYTES + 1]).unwrap();
        vec![random.u8(..); len]
    };
    let mut model: Model = (Vec::new(), Vec::new(), None);
    let (mut entry, mut clones) = (Entry::string(b"", b"", None), Vec::new());
    for _ in 0..5_000 {
        match random.u8(..5) {
            0 => {
                model.1 = bytes(&mut random);
                entry.set_string(&model.1);
            }
            1 => {
                let tail = bytes(&mut random);
                model.1.extend(&tail);
                entry.edit_string(|string| string.extend(&tail)).unwrap();
            }
            2 => {
                model.2 = random.bool().then(|| random.i64(..));
                entry.set_deadline(model.2);
            }
            3 => {
                model.0 = bytes(&mut random);
                entry = entry.copy_as(&model.0, model.2);
            }
            _ => clones.push((entry.clone(), model.clone())),
        }
        assert_eq!(seen(&entry), model);
    }
    assert!(clones.iter().all(|(clone, model)| seen(clone) == *model));
}

#[test]
fn more_clones_than_the_count_holds_free_the_value_once() {
    let entry = Entry::string(b"key", &[7; 2_000], None);
    let string = Arc::clone(entry.long_string().unwrap());
    let clones = vec![entry; 1_000];
    assert!(clones.iter().all(|clone| seen(clone).1 == [7; 2_000]));
    drop(clones);
    assert_eq!(Arc::strong_count(&string), 1);
}

#[test]
fn a_small_key_with_its_value_and_deadline_takes_48_bytes() {
    assert_eq!(Entry::string(&[1; 16], &[2; 16], Some(3)).allocated_bytes(), 48);
    assert_eq!(Entry::string(&[1; 16], &[2; 1000], None).allocated_bytes(), 1024);
}
