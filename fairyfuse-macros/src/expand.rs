//! Wraps generated assembly in Rust functions, and those in a `KernelSet`.

use std::collections::BTreeSet;

use fairyfuse_shapes::geometry::Form;
use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote};

use crate::assembly::{Backend, Kernel, Routine, Size, Unroll, batch_routine};
use crate::validate::{KernelSet, Shape};

/// The struct of a declaration, and its implementation of `KernelSet`.
pub fn kernel_set(set: &KernelSet) -> TokenStream {
    let declaration = &set.declaration;
    let attributes = &declaration.attributes;
    let visibility = &declaration.visibility;
    let name = &declaration.name;
    let root = declaration.root.to_token_stream();
    let config = set.config.iter();
    let fully_unrolled = set.unroll == Unroll::Full;
    let shapes = set
        .shapes
        .iter()
        .map(|Shape { outputs, inputs, stages }| quote!(#root::Shape::new(#outputs, #inputs, #stages)));

    let covered: BTreeSet<_> = set.shapes.iter().map(|shape| (shape.outputs, shape.inputs)).collect();
    let covers = covered
        .into_iter()
        .map(|(outputs, inputs)| quote!(impl #root::Covers<#outputs, #inputs> for #name {}));

    let dispatchers = Kernel::ALL.map(|kernel| dispatcher(&root, kernel, &set.shapes, set.unroll));

    quote! {
        #(#attributes)*
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug, ::core::default::Default)]
        #visibility struct #name;

        impl #root::KernelSet for #name {
            const SHAPES: &'static [#root::Shape] = &[#(#shapes),*];
            const FULLY_UNROLLED: ::core::primitive::bool = #fully_unrolled;
            #(#dispatchers)*
        }

        #(#covers)*

        // Makes cargo rebuild the crate when the file changes.
        #(const _: &[::core::primitive::u8] = ::core::include_bytes!(#config);)*
    }
}

/// A method of `KernelSet`. It calls the one routine that fits its arguments, and says whether there was one.
fn dispatcher(root: &TokenStream, kernel: Kernel, shapes: &[Shape], unroll: Unroll) -> TokenStream {
    let name = format_ident!("{}", kernel.name());
    let private = quote!(#root::__private);
    let branches = served(kernel, &private).map(|(backend, pattern)| {
        // A kernel loops over rows, so shapes that differ only in their outputs share their code.
        let sizes: BTreeSet<_> =
            shapes.iter().flat_map(|shape| kernel.sizes(backend, shape.inputs, shape.stages)).collect();
        let calls = sizes.iter().map(|&size| {
            let name = routine_name(backend, Some(size), unroll);
            let function =
                function(&name, &quote!(#private::Call), &kernel.routine(backend, Some(size), unroll));
            let columns = size.columns;
            let stages = size.stages.map(|stages| quote!(&& call.stages == #stages));
            quote! {
                if ::core::matches!(backend, #pattern) && call.columns == #columns #stages {
                    #function
                    // SAFETY: the caller vouches for `backend` and for `call`, whose size is this routine's.
                    unsafe { #name(call) };
                    return true;
                }
            }
        });
        // The user's crate does not have the library's `cfg`s.
        let on_architecture = format_ident!("__on_{}", backend.cfg());
        quote!(#root::#on_architecture! { #(#calls)* })
    });
    quote! {
        #[inline]
        unsafe fn #name(backend: #private::Backend, call: &#private::Call) -> ::core::primitive::bool {
            #(#branches)*
            let _ = (backend, call);
            false
        }
    }
}

/// The dispatchers for kernels that read their size at run time. They do not compile unless each of the library's back
/// ends has a routine.
pub fn any_shape() -> TokenStream {
    let alone = Kernel::ALL.map(|kernel| {
        let routine = |backend| kernel.routine(backend, None, Unroll::Block);
        any_shape_dispatcher(kernel, "", &quote!(crate::kernel::Call), routine)
    });
    let batches = [(Kernel::Permute, Form::Complex), (Kernel::Planes, Form::Real)].map(|(kernel, form)| {
        let routine = |backend| batch_routine(backend, form);
        any_shape_dispatcher(kernel, "_batch", &quote!(crate::kernel::permute::BatchCall), routine)
    });
    quote!(#(#alone)* #(#batches)*)
}

fn any_shape_dispatcher(
    kernel: Kernel,
    suffix: &str,
    call: &TokenStream,
    routine: impl Fn(Backend) -> Routine,
) -> TokenStream {
    let name = format_ident!("{}{suffix}", kernel.name());
    let module = quote!(crate::kernel);
    let arms = served(kernel, &module).map(|(backend, pattern)| {
        let name = routine_name(backend, None, Unroll::Block);
        let function = function(&name, call, &routine(backend));
        let cfg = format_ident!("{}", backend.cfg());
        quote! {
            #[cfg(#cfg)]
            #pattern => {
                #function
                // SAFETY: the caller vouches for `backend` and for `call`.
                unsafe { #name(call) }
            }
        }
    });
    quote! {
        #[inline]
        pub(super) unsafe fn #name(backend: #module::Backend, call: &#call) {
            let _ = call;
            match backend { #(#arms)* }
        }
    }
}

/// Each back end that has routines for `kernel`, and a pattern for all that those serve. `module` has the enum.
fn served(kernel: Kernel, module: &TokenStream) -> impl Iterator<Item = (Backend, TokenStream)> {
    Backend::ALL.into_iter().filter(move |&backend| kernel.served_by(backend) == backend).map(
        move |backend| {
            let variants = Backend::ALL
                .into_iter()
                .filter(|&other| kernel.served_by(other) == backend)
                .map(|other| format_ident!("{other:?}"));
            (backend, quote!(#(#module::Backend::#variants)|*))
        },
    )
}

/// The name that a profiler or a disassembler shows, such as `avx512_full_2048_columns_2_stages`.
fn routine_name(backend: Backend, size: Option<Size>, unroll: Unroll) -> Ident {
    let size = match size {
        None => "any".into(),
        Some(Size { columns, stages: None }) => format!("{columns}_columns"),
        Some(Size { columns, stages: Some(stages) }) => format!("{columns}_columns_{stages}_stages"),
    };
    format_ident!("{}", format!("{backend:?}_{unroll:?}_{size}").to_lowercase())
}

/// A function that puts the fields of a `call` into their registers, and runs `routine`.
fn function(name: &Ident, call: &TokenStream, routine: &Routine) -> TokenStream {
    let Routine { text, operands, abi, clobbers } = routine;
    let operands = operands.iter().map(|(register, field)| {
        let field = format_ident!("{field}");
        quote!(inout(#register) call.#field => _)
    });
    quote! {
        #[inline(never)]
        unsafe fn #name(call: &#call) {
            // SAFETY: the text touches only the buffers of `call`, within the sizes that `call`
            // states, and the registers that are declared here or that it saves itself.
            unsafe {
                ::core::arch::asm!(
                    #text, #(#operands,)* #(out(#clobbers) _,)* clobber_abi(#abi), options(raw),
                );
            }
        }
    }
}
