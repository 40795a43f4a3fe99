//! Wraps generated assembly in Rust functions, and those in a `KernelSet`.

use std::collections::BTreeSet;

use fairyfuse_shapes::geometry::Form;
use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote};

use crate::assembly::{BATCH_OPERANDS, Isa, Kernel, OPERANDS, Size, Unroll, batch_assembly};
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

    let dispatchers = Kernel::ALL.map(|kernel| {
        // A kernel loops over rows, so shapes that differ only in their outputs share their code.
        let sizes: BTreeSet<_> =
            set.shapes.iter().map(|shape| kernel.size(shape.inputs, shape.stages)).collect();
        let sizes: Vec<_> = sizes.into_iter().map(Some).collect();
        dispatcher(&root, &quote!(), kernel, &sizes, set.unroll)
    });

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

/// The dispatchers for kernels that read their size at run time.
pub fn any_shape() -> TokenStream {
    let dispatchers = Kernel::ALL
        .map(|kernel| dispatcher(&quote!(crate), &quote!(pub(super)), kernel, &[None], Unroll::Block));
    let batches = [(Kernel::Permute, Form::Complex), (Kernel::Planes, Form::Real)]
        .map(|(kernel, form)| batch_dispatcher(kernel, form));
    quote!(#(#dispatchers)* #(#batches)*)
}

/// A function such as `planes_batch`, which calls the routine of an instruction set that has one.
fn batch_dispatcher(kernel: Kernel, form: Form) -> TokenStream {
    let name = format_ident!("{}_batch", kernel.name());
    let call = quote!(crate::kernel::permute::BatchCall);
    let branches = Isa::ALL.map(|isa| {
        let name = routine_name(isa, None, Unroll::Block);
        let routine = routine(&name, &call, &BATCH_OPERANDS, &batch_assembly(isa, form));
        let variant = format_ident!("{isa:?}");
        quote! {
            if isa == crate::Isa::#variant {
                #routine
                // SAFETY: the caller vouches for `isa` and for `call`.
                return unsafe { #name(call) };
            }
        }
    });
    quote! {
        pub(super) unsafe fn #name(isa: crate::Isa, call: &#call) {
            crate::__on_x86! { #(#branches)* }
            let _ = call;
            unreachable!("{isa} has no routine for batches")
        }
    }
}

/// A function that calls the one routine that fits its arguments, and says whether there was one.
fn dispatcher(
    root: &TokenStream,
    visibility: &TokenStream,
    kernel: Kernel,
    sizes: &[Option<Size>],
    unroll: Unroll,
) -> TokenStream {
    let name = format_ident!("{}", kernel.name());
    let branches =
        Isa::ALL.into_iter().flat_map(|isa| sizes.iter().map(move |&size| (isa, size))).map(|(isa, size)| {
            let name = routine_name(isa, size, unroll);
            let routine = routine(
                &name,
                &quote!(#root::__private::Call),
                &OPERANDS,
                &kernel.assembly(isa, size, unroll),
            );
            let variant = format_ident!("{isa:?}");
            let fits = size.map(|Size { columns, stages }| {
                let stages = stages.map(|stages| quote!(&& call.stages == #stages));
                quote!(&& call.columns == #columns #stages)
            });
            quote! {
                if isa == #root::Isa::#variant #fits {
                    #routine
                    // SAFETY: the caller vouches for `isa` and for `call`, whose size is this routine's.
                    unsafe { #name(call) };
                    return true;
                }
            }
        });
    quote! {
        #[inline]
        #visibility unsafe fn #name(isa: #root::Isa, call: &#root::__private::Call) -> ::core::primitive::bool {
            #root::__on_x86! { #(#branches)* }
            let _ = (isa, call);
            false
        }
    }
}

/// The name that a profiler or a disassembler shows, such as `avx512_full_2048_columns_2_stages`.
fn routine_name(isa: Isa, size: Option<Size>, unroll: Unroll) -> Ident {
    let size = match size {
        None => "any".into(),
        Some(Size { columns, stages: None }) => format!("{columns}_columns"),
        Some(Size { columns, stages: Some(stages) }) => format!("{columns}_columns_{stages}_stages"),
    };
    format_ident!("{}", format!("{isa:?}_{unroll:?}_{size}").to_lowercase())
}

/// A function that puts the fields of a `call` into the registers of `operands`, and runs `text`.
fn routine(name: &Ident, call: &TokenStream, operands: &[(&str, &str)], text: &str) -> TokenStream {
    let scratch = ["r14", "r15"].into_iter().filter(|free| operands.iter().all(|(taken, _)| taken != free));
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
                    #text, #(#operands,)* #(out(#scratch) _,)* clobber_abi("sysv64"), options(raw),
                );
            }
        }
    }
}
