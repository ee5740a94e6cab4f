use std::alloc::Layout;

use super::*;
use crate::testing::seeds;

/// A block with a mark at each end, which an overlap with another block or a wrong purge would change.
struct Marked {
    address: *mut u8,
    layout: Layout,
    mark: u8,
}

// SAFETY: it owns its block.
unsafe impl Send for Marked {}

/// One thread's way to the slabs.
struct User<'a>(&'a Slabs, Claims);

impl User<'_> {
    fn allocate(&self, size: usize, align: usize, mark: u8) -> Option<Marked> {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: these claims serve only these slabs, and the block has `size` bytes.
        unsafe {
            let address = self.0.allocate(&self.1, Class::of(layout).unwrap())?;
            assert!(self.0.holds(address) && address.addr().is_multiple_of(align));
            address.write(mark);
            address.add(size - 1).write(mark);
            Some(Marked { address, layout, mark })
        }
    }

    fn free(&self, Marked { address, layout, mark }: Marked) {
        // SAFETY: `allocate` made the block, and nobody else has it.
        unsafe {
            assert_eq!([*address, *address.add(layout.size() - 1)], [mark; 2], "{layout:?}");
            self.0.free(&self.1, address, Class::of(layout).unwrap());
        }
    }
}

impl Drop for User<'_> {
    fn drop(&mut self) {
        // SAFETY: these claims serve only these slabs.
        unsafe { self.0.give_up(&self.1, true) }
    }
}

#[test]
fn a_class_fits_its_sizes_closely() {
    let class = |size| Class::of(Layout::from_size_align(size, 1).unwrap());
    for size in (1..20_000).chain((20_000..=512 << 10).rev().step_by(256)) {
        let waste = class(size).unwrap().block_bytes().checked_sub(size).unwrap();
        assert!(waste < 8.max(size / if size <= 8192 { 16 } else { 8 } + 1), "{size}");
    }
    assert_eq!([class(0), class((512 << 10) + 1)], [None; 2]);
    for shape in (0..CLASSES as u8).map(|index| Class(index).shape()) {
        let found = |index| (index * u64::from(shape.block_bytes) * u64::from(shape.reciprocal)) >> 32;
        assert!((0..shape.blocks.into()).all(|index| found(index) == index), "{}", shape.block_bytes);
    }
}

#[test]
fn blocks_never_overlap_while_threads_free_each_others_and_purge() {
    let (slabs, shared) = (Slabs::reserve(256 << 20).unwrap(), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for mut random in seeds(4) {
            let (slabs, shared) = (&slabs, &shared);
            scope.spawn(move || {
                let user = User(slabs, Claims::new());
                for round in 0..40 {
                    let (size, align) = ([1, 40, 1000, 8192, 8193, 100_000, 300_000][round % 7], 1 << random.u8(..8));
                    let count = random.usize(..(2_000_000 / size).min(3000));
                    let mut blocks =
                        Vec::from_iter((0..count).map(|_| user.allocate(size, align, random.u8(1..)).unwrap()));
                    blocks.append(&mut shared.lock().unwrap());
                    random.shuffle(&mut blocks);
                    blocks.drain(random.usize(..=blocks.len() / 4)..).for_each(|block| user.free(block));
                    shared.lock().unwrap().append(&mut blocks);
                    // SAFETY: these claims serve only these slabs.
                    unsafe { slabs.give_up(&user.1, random.bool()) };
                    slabs.purge();
                }
            });
        }
    });
    let user = User(&slabs, Claims::new());
    shared.into_inner().unwrap().into_iter().for_each(|block| user.free(block));
    assert_eq!(slabs.occupancy(), Occupancy::default());
}

#[test]
fn moving_the_blocks_of_sparse_pages_once_leaves_no_spare_room() {
    for (size, count) in [(500, 20_000), (20_000, 2_000)] {
        let slabs = Slabs::reserve(64 << 20).unwrap();
        let user = User(&slabs, Claims::new());
        let mut blocks = Vec::from_iter((0..count).map(|_| user.allocate(size, 8, 1).unwrap()));
        fastrand::Rng::with_seed(1).shuffle(&mut blocks);
        blocks.drain(count / 10..).for_each(|block| user.free(block));
        assert!(slabs.occupancy().spare > size * count * 7 / 10);
        for block in blocks.iter_mut().filter(|block| slabs.is_in_sparse_page(block.address)) {
            user.free(std::mem::replace(block, user.allocate(size, 8, 2).unwrap()));
        }
        let after = slabs.occupancy();
        assert!(after.spare == 0 && after.held < size * count / 8, "{after:?}");
    }
}

#[test]
fn full_slabs_refuse_until_something_is_freed() {
    let slabs = Slabs::reserve(2 << 20).unwrap();
    let user = User(&slabs, Claims::new());
    for size in [4096, 8192, 65536, 512 << 10] {
        let blocks = Vec::from_iter(std::iter::from_fn(|| user.allocate(size, 8, 1)));
        assert_eq!(blocks.len() * size, 2 << 20);
        blocks.into_iter().for_each(|block| user.free(block));
    }
}
